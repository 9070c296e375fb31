package access

import (
	"context"
	"errors"
	"net/http"
	"testing"
	"testing/synctest"
	"time"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sealgate/sealgate/proxy/internal/flight"
	"github.com/sealgate/sealgate/proxy/internal/login"
	"github.com/sealgate/sealgate/proxy/internal/upstream"
)

var (
	notFound     = &upstream.StatusError{Status: http.StatusNotFound}
	forbidden    = &upstream.StatusError{Status: http.StatusForbidden}
	throttled    = &upstream.StatusError{Status: http.StatusTooManyRequests}
	unavailable  = &upstream.StatusError{Status: http.StatusServiceUnavailable}
	blockedImage = &upstream.StatusError{Status: http.StatusPreconditionFailed}

	image, layer, elsewhere = digest.FromString("image"), digest.FromString("layer"), digest.FromString("elsewhere")

	forImage   = Request{Path: "app", Needs: Pull, Reference: "v1"}
	forMissing = Request{Path: "app", Needs: Pull, Reference: "missing"}
	forLayer   = Request{Path: "app", Needs: ReadBlobs, Reference: layer.String()}
	forTags    = Request{Path: "app", Needs: ListTags}
)

// registry has one image, v1, and answers one login. A nil error lets that login in.
type registry struct {
	manifests, blobs, tags error
	blobsLookLikePages     bool
	hasNoTags              bool
	who                    *login.Login
	asked                  int
}

func answeringAll(err error) registry { return registry{manifests: err, blobs: err, tags: err} }

func (r *registry) Login() *login.Login {
	if r.who == nil {
		return login.Own
	}
	return r.who
}

func (*registry) Location() string     { return "https://registry.example.com/v2" }
func (*registry) LoggedIn(string) bool { return true }

func (r *registry) Look(_ context.Context, _, reference string) (digest.Digest, error) {
	r.asked++
	if reference != "v1" && reference != image.String() && upstream.Classify(r.manifests) != upstream.NoAccess {
		return "", notFound
	}
	return image, r.manifests
}

func (r *registry) StatBlob(context.Context, string, digest.Digest) (upstream.Stat, error) {
	r.asked++
	return upstream.Stat{IsBlob: !r.blobsLookLikePages}, r.blobs
}

func (r *registry) SomeTag(context.Context, string) (string, error) {
	r.asked++
	if r.tags != nil || r.hasNoTags {
		return "", r.tags
	}
	return "v1", nil
}

func (r *registry) Referrers(context.Context, string, digest.Digest, upstream.Patience) ([]ocispec.Descriptor, error) {
	return []ocispec.Descriptor{{Digest: image}}, nil
}

const ttl, staleIfError = time.Minute, time.Hour

func newChecker() *Checker {
	return NewChecker(Options{Rights: NewRights(), Runner: flight.NewRunner(), TTL: ttl, StaleIfError: staleIfError, Timeout: time.Minute})
}

func TestARightIsWhatWasProved(t *testing.T) {
	for name, c := range map[string]struct {
		upstream                 registry
		request                  Request
		want                     error
		pulls, readsBlobs, lists bool // afterwards, with no further word from the upstream
	}{
		"a manifest":              {request: forImage, pulls: true, readsBlobs: true},
		"a blob":                  {request: forLayer, readsBlobs: true},
		"the tags":                {request: forTags, lists: true},
		"a missing manifest":      {request: forMissing, pulls: true, readsBlobs: true, lists: true},
		"no access":               {upstream: answeringAll(forbidden), request: forImage, want: forbidden},
		"a hidden repository":     {upstream: answeringAll(notFound), request: forImage, want: notFound},
		"a sign-on page":          {upstream: answeringAll(upstream.ErrNoProof), request: forImage, want: upstream.ErrNoProof},
		"throttling":              {upstream: answeringAll(throttled), request: forImage, want: throttled},
		"a lister is refused":     {upstream: registry{manifests: forbidden}, request: forImage, want: forbidden},
		"a lister gets 404":       {upstream: registry{manifests: notFound}, request: forImage, want: ErrAbsent},
		"a lister's blob, 404":    {upstream: registry{manifests: notFound, blobs: notFound}, request: forLayer, want: ErrAbsent},
		"an empty repository":     {upstream: registry{hasNoTags: true}, request: forMissing, want: ErrAbsent, lists: true},
		"404, and no listing":     {upstream: registry{tags: forbidden}, request: forMissing, want: notFound},
		"another image's block":   {upstream: registry{manifests: blockedImage}, request: forMissing, want: ErrAbsent},
		"a blob of no known type": {upstream: registry{blobsLookLikePages: true}, request: forLayer, pulls: true, readsBlobs: true, lists: true},
		"a page for a lister's blob": {
			upstream: registry{blobsLookLikePages: true, manifests: upstream.ErrNoProof}, request: forLayer, want: upstream.ErrNoProof,
		},
		"referrers of a subject that is elsewhere": {
			upstream: registry{hasNoTags: true}, pulls: true, readsBlobs: true,
			request: Request{Path: "app", Needs: Pull, Reference: elsewhere.String(), ForReferrers: true},
		},
	} {
		t.Run(name, func(t *testing.T) {
			checker := newChecker()
			if _, err := checker.Check(t.Context(), &c.upstream, c.request); !errors.Is(err, c.want) {
				t.Errorf("got %v, want %v", err, c.want)
			}
			down := answeringAll(unavailable)
			for request, want := range map[Request]bool{forImage: c.pulls, forLayer: c.readsBlobs, forTags: c.lists} {
				if _, err := checker.Check(t.Context(), &down, request); (err == nil) != want {
					t.Errorf("then %+v gets %v", request, err)
				}
			}
		})
	}
}

func TestARightIsOneLoginsInOneRepository(t *testing.T) {
	checker := newChecker()
	if _, err := checker.Check(t.Context(), &registry{}, forImage); err != nil {
		t.Fatal(err)
	}
	closed, other := answeringAll(forbidden), forImage
	other.Path = "app2"
	if _, err := checker.Check(t.Context(), &closed, other); err == nil {
		t.Error("it holds in another repository")
	}
	closed.who = login.New("registry.example.com", login.Credential{Username: "guest"})
	if _, err := checker.Check(t.Context(), &closed, forImage); err == nil {
		t.Error("it holds for another login")
	}
}

func TestHowLongARightLasts(t *testing.T) {
	for name, c := range map[string]struct {
		after   time.Duration
		answers []error // one after another; the last decides
		holds   bool
	}{
		"withdrawn, and still fresh": {after: ttl - time.Second, answers: []error{forbidden}, holds: true},
		"withdrawn":                  {after: ttl, answers: []error{forbidden}},
		"hidden":                     {after: ttl, answers: []error{notFound}},
		"an outage":                  {after: ttl + staleIfError - time.Second, answers: []error{unavailable}, holds: true},
		"throttled":                  {after: ttl, answers: []error{throttled}, holds: true},
		"too long an outage":         {after: ttl + staleIfError, answers: []error{unavailable}},
		"withdrawn, then an outage":  {after: ttl, answers: []error{forbidden, unavailable}},
		"hidden, then an outage":     {after: ttl, answers: []error{notFound, unavailable}},
	} {
		t.Run(name, func(t *testing.T) {
			checker := newChecker() // its memory has goroutines that no bubble may own
			synctest.Test(t, func(t *testing.T) {
				checker.Runner = flight.NewRunner()
				checker := NewChecker(checker.Options)
				_, err := checker.Check(t.Context(), &registry{}, forImage)
				time.Sleep(c.after)
				for _, answer := range c.answers {
					_, err = checker.Check(t.Context(), new(answeringAll(answer)), forImage)
				}
				if (err == nil) != c.holds {
					t.Errorf("got %v", err)
				}
			})
		})
	}
}

func TestWhatA404IsWorth(t *testing.T) {
	for name, c := range map[string]struct {
		hasPulled bool
		upstream  registry
		likely    digest.Digest
		want      Standing
	}{
		"a puller":                           {want: Accepted},
		"a new puller who may not list":      {upstream: registry{tags: notFound}, likely: image, want: Accepted},
		"a puller who may not list":          {hasPulled: true, upstream: registry{tags: notFound}, want: Accepted},
		"the same, whose image is deleted":   {hasPulled: true, upstream: registry{manifests: notFound, tags: forbidden}, want: Unproven},
		"the last image is deleted":          {hasPulled: true, upstream: registry{manifests: notFound, hasNoTags: true}, want: Unproven},
		"a stranger who is refused the list": {upstream: registry{manifests: notFound, tags: forbidden}, want: Unproven},
		"a lister":                           {upstream: registry{manifests: notFound}, want: Unproven},
		"a puller who is now a lister":       {hasPulled: true, upstream: registry{manifests: notFound}, want: Unproven},
		"a puller who gets a sign-on page":   {hasPulled: true, upstream: answeringAll(upstream.ErrNoProof), want: Unproven},
		"a puller who is throttled":          {hasPulled: true, upstream: answeringAll(throttled), want: Unproven},
		"a puller who was just withdrawn":    {hasPulled: true, upstream: answeringAll(notFound), want: Hidden},
		"a stranger":                         {upstream: answeringAll(notFound), want: Hidden},
	} {
		t.Run(name, func(t *testing.T) {
			checker := newChecker()
			if c.hasPulled {
				checker.NoteRead(&c.upstream, "app", image)
			}
			if got := checker.Standing(t.Context(), &c.upstream, "app", c.likely); got != c.want {
				t.Errorf("got %v, want %v", got, c.want)
			}
		})
	}
}
