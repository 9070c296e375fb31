package gate

import (
	"errors"
	"log/slog"
	"math"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/sealgate/sealgate/proxy/internal/cache"
	"github.com/sealgate/sealgate/proxy/internal/flight"
	"github.com/sealgate/sealgate/proxy/internal/login"
	"github.com/sealgate/sealgate/proxy/internal/names"
	"github.com/sealgate/sealgate/proxy/internal/sourcetest"
	"github.com/sealgate/sealgate/proxy/internal/store"
	"github.com/sealgate/sealgate/proxy/internal/upstream"
	"github.com/sealgate/sealgate/signatures"
	"github.com/sealgate/sealgate/trust"
)

const app = sourcetest.Repository

// rig is a gate with a cache of its own, whose upstream is a source in memory.
type rig struct {
	*testing.T
	source *sourcetest.Source
	cache  *cache.Shared
	gate   *Gate
	ahead  time.Duration // the history's clock
}

func newRig(t *testing.T) *rig {
	t.Parallel()
	r, runner := &rig{T: t, source: sourcetest.New()}, flight.NewRunner()
	server := httptest.NewServer(r.source)
	stored := sourcetest.Must(store.Open(store.Options{
		Dir: t.TempDir(), Limits: store.Limits{MaxSize: math.MaxInt64}, Log: slog.New(slog.DiscardHandler),
	}))
	host, _, _ := strings.Cut(app, "/")
	client := upstream.New(upstream.Options{Name: host, URL: sourcetest.Must(url.Parse(server.URL))})
	r.cache = cache.New(cache.Options{
		Store: stored, Runner: runner, Pushes: cache.NewPushes(), Timeout: time.Minute,
		Upstreams: map[string]*cache.Upstream{host: {Client: client}},
		Names:     sourcetest.Must(names.NewResolver([]names.Upstream{{Name: host}})),
	})
	t.Cleanup(func() {
		runner.Close()
		server.Close()
		stored.Close()
	})
	return r
}

// rules makes a gate that remembers nothing yet, and believes no tag.
func (r *rig) rules(rules ...trust.Rule) {
	ahead := r.ahead
	r.gate = New(Options{
		Policy: sourcetest.Must(trust.NewPolicy(rules...)), Cache: r.cache, VerdictTTL: time.Hour, RefusalTTL: time.Hour,
		Now: func() time.Time { return time.Now().Add(ahead) },
	}).For(login.Own)
}

func (r *rig) serves(reference string, want *signatures.Manifest) *Answer {
	r.Helper()
	a := sourcetest.Must(r.gate.Manifest(r.Context(), app, reference))
	if !a.Serves() || digest.FromBytes(a.Body) != want.Digest {
		r.Fatalf("%s does not get %s: %s", reference, want.Digest, a.Message())
	}
	return a
}

func (r *rig) refuses(reference, words string) {
	r.Helper()
	a := sourcetest.Must(r.gate.Manifest(r.Context(), app, reference))
	if a.Serves() || a.Body != nil || !strings.Contains(a.Message(), words) {
		r.Errorf("%s is not refused with %q: %s", reference, words, a.Message())
	}
}

func (r *rig) grantsLayer(of *signatures.Manifest, want bool) {
	r.Helper()
	grant, err := r.gate.Blob(r.Context(), app, of.Layers[0].Digest)
	if granted := err == nil && grant.Serves(); granted != want {
		r.Errorf("the layer of %s is granted: %t (%v)", of.Digest, granted, err)
	}
}

func (r *rig) askedAtMost(n int) {
	r.Helper()
	if asked := r.source.Asked(); len(asked) > n {
		r.Errorf("the upstream was asked for %d manifests, want at most %d", len(asked), n)
	}
}

func TestOnlyAServedManifestGrantsItsBlobs(t *testing.T) {
	r := newRig(t)
	signed, unsigned := r.source.Sign(r.source.Image()), r.source.Image()
	r.source.Tag("v1", signed)
	r.rules(sourcetest.Signed())
	r.grantsLayer(signed, false)
	r.serves("v1", signed)
	r.refuses(unsigned.Digest.String(), "no signature")
	r.source.Asked()
	r.serves(signed.Digest.String(), signed)
	r.grantsLayer(signed, true)
	r.grantsLayer(unsigned, false)
	r.askedAtMost(0)
	r.rules(sourcetest.Recall(signed), sourcetest.Signed())
	r.grantsLayer(signed, false)
}

func TestAnUnknownBlobCostsTheUpstreamABoundedNumberOfManifests(t *testing.T) {
	r := newRig(t)
	r.rules(sourcetest.Signed())
	var first *signatures.Manifest
	for i := range 15 {
		child := r.source.Image()
		index := r.source.Sign(r.source.Index(r.source.Image(), r.source.Image(), child))
		r.serves(index.Digest.String(), index)
		if i == 0 {
			first = child
		}
	}
	r.source.Asked()
	_, err := r.gate.Blob(t.Context(), app, first.Layers[0].Digest)
	if !errors.Is(err, ErrUnlisted) || !strings.Contains(err.Error(), "limit of 24") {
		t.Errorf("got %v", err)
	}
	r.askedAtMost(mostGuesses)
	r.grantsLayer(first, true) // the next search goes on where that one stopped
	r.askedAtMost(mostGuesses)

	r.rules(sourcetest.Signed())
	r.grantsLayer(r.source.Image(), false)
	r.askedAtMost(0)
}

func TestATrialServesOneImageOfADeniedRepositoryAndShowsNothingElse(t *testing.T) {
	r := newRig(t)
	named, other := r.source.Image(), r.source.Sign(r.source.Image())
	r.source.Tag("v1", named)
	r.source.Tag("v2", other)
	r.source.Fail("v3", errors.New("down"))
	r.rules(sourcetest.Audited(sourcetest.Recall(named)), sourcetest.Denied())
	r.serves("v1", named)
	r.grantsLayer(named, true)
	for _, tag := range []string{"v2", "v3", "missing"} {
		r.refuses(tag, "denied: closed")
	}
	if grant, err := r.gate.Blob(t.Context(), app, other.Layers[0].Digest); err != nil || grant.Rule != 2 {
		t.Errorf("another blob gets %v, %v", grant, err)
	}
}

func TestAPreviousImageIsMarkedOnlyUnderItsTag(t *testing.T) {
	r := newRig(t)
	old, rule := r.source.Sign(r.source.Image()), sourcetest.Signed()
	rule.MinAge, rule.PreviousWhileTooNew = time.Hour, true
	r.source.Tag("latest", old)
	r.rules(rule)
	r.refuses("latest", "too new")
	r.source.Tag("latest", r.source.Sign(r.source.Image()))
	r.ahead = time.Hour
	r.rules(rule)
	if !r.serves("latest", old).IsPrevious || r.serves(old.Digest.String(), old).IsPrevious {
		t.Error("the wrong answer is marked")
	}
	r.grantsLayer(old, true)
}
