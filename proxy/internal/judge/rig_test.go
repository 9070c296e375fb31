package judge

import (
	"context"
	"errors"
	"iter"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/sealgate/sealgate/proxy/internal/login"
	"github.com/sealgate/sealgate/proxy/internal/sharing"
	"github.com/sealgate/sealgate/proxy/internal/sourcetest"
	"github.com/sealgate/sealgate/proxy/internal/store"
	"github.com/sealgate/sealgate/signatures"
	"github.com/sealgate/sealgate/trust"
)

const day = 24 * time.Hour

var errDown = errors.New("it is down")

// rig is a judge, and the [Source] and [History] that it reads from. All is in memory.
type rig struct {
	*testing.T
	*sourcetest.Source
	judge *Judge
	now   time.Time

	mu           sync.Mutex
	links        []store.Link
	kept         map[digest.Digest]*signatures.Manifest
	storeErr     error
	history      map[store.HistoryKey][]store.Sighting
	historyErr   error
	historyReads int // that would reach a bucket
}

func newRig(t *testing.T) *rig {
	return &rig{
		T: t, Source: sourcetest.New(), now: time.Date(2026, 3, 1, 0, 0, 0, 0, time.UTC),
		kept: map[digest.Digest]*signatures.Manifest{}, history: map[store.HistoryKey][]store.Sighting{},
	}
}

// rules makes a judge that remembers nothing yet.
func (r *rig) rules(rules ...trust.Rule) {
	r.judge = New(Options{
		Policy: sourcetest.Must(trust.NewPolicy(rules...)), History: r, Now: func() time.Time { return r.now },
		VerdictTTL: time.Hour, RefusalTTL: time.Hour, Timeout: time.Minute,
	})
}

func (r *rig) wait(d time.Duration) {
	r.now = r.now.Add(d)
	r.rules(r.judge.Policy.Rules()...)
}

func waiting(previous bool) trust.Rule {
	rule := sourcetest.Signed()
	rule.MinAge, rule.PreviousWhileTooNew = 3*day, previous
	return rule
}

// pull has a manifest judged under a tag, or with "" by its digest, and stores the links as the gate does.
func (r *rig) pull(tag string, m *signatures.Manifest) pulled {
	if tag != "" {
		r.Tag(tag, m)
	}
	result := r.judge.Decide(r.Context(), r, signatures.Image{Repository: sourcetest.Repository, Tag: tag, Manifest: m})
	for _, link := range result.Links {
		r.links = slices.Insert(slices.DeleteFunc(r.links, func(l store.Link) bool { return l == link }), 0, link)
	}
	return pulled{Result: result, t: r.T}
}

type pulled struct {
	Result
	t *testing.T
}

func (p pulled) is(outcome trust.Outcome, served bool, words string) pulled {
	p.t.Helper()
	if p.Outcome != outcome || p.Serves() != served || !strings.Contains(p.Message(), words) {
		p.t.Errorf("got %q (served: %t), want %s (served: %t) with %q", p.Message(), p.Serves(), outcome, served, words)
	}
	return p
}

func (p pulled) admitted() pulled {
	p.t.Helper()
	return p.is(trust.Admitted, true, "")
}

func (p pulled) refused(words string) {
	p.t.Helper()
	p.is(trust.Refused, false, words)
}

func (p pulled) warned(words string) pulled {
	p.t.Helper()
	return p.is(trust.Refused, true, words)
}

func (p pulled) undecided(words string) {
	p.t.Helper()
	p.is(trust.Undecided, false, words)
}

func (p pulled) as(m *signatures.Manifest) {
	p.t.Helper()
	if p.Image.Manifest.Digest != m.Digest {
		p.t.Errorf("got %s, want %s", p.Image, m.Digest)
	}
}

func (*rig) Login() *login.Login { return login.Own }

func (r *rig) Manifest(ctx context.Context, repository, reference string) (*signatures.Manifest, sharing.Term, error) {
	m, err := r.Source.Manifest(ctx, repository, reference)
	return m, sharing.Term{}, err
}

func (r *rig) Previous(ctx context.Context, repository string, d digest.Digest) (*signatures.Manifest, sharing.Term, error) {
	return r.Manifest(ctx, repository, d.String())
}

func (r *rig) Readings() iter.Seq[Reading] { return slices.Values([]Reading{plainReading{r.Source}}) }

func (r *rig) Links(_ context.Context, _ string, from digest.Digest, _ store.Reach) []store.Link {
	return slices.DeleteFunc(slices.Clone(r.links), func(l store.Link) bool { return l.From != from })
}

func (r *rig) FindRecalled(_ context.Context, _ string, d digest.Digest) (*signatures.Manifest, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	switch {
	case r.storeErr != nil:
		return nil, r.storeErr
	case r.kept[d] == nil:
		return nil, signatures.ErrNotFound
	}
	return r.kept[d], nil
}

func (r *rig) KeepRecalled(_ context.Context, d digest.Digest, m *signatures.Manifest) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.storeErr == nil {
		r.kept[d] = m
	}
	return r.storeErr
}

func (r *rig) Read(_ context.Context, of store.HistoryKey, reach store.Reach) ([]store.Sighting, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if reach == store.Shared {
		r.historyReads++
	}
	return slices.Clone(r.history[of]), r.historyErr
}

func (r *rig) Add(_ context.Context, of store.HistoryKey, sighting store.Sighting) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.historyErr == nil {
		r.history[of] = append(r.history[of], sighting)
	}
	return r.historyErr
}
