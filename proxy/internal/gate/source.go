package gate

import (
	"context"
	"iter"
	"time"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sealgate/sealgate/proxy/internal/cache"
	"github.com/sealgate/sealgate/proxy/internal/judge"
	"github.com/sealgate/sealgate/proxy/internal/login"
	"github.com/sealgate/sealgate/proxy/internal/names"
	"github.com/sealgate/sealgate/proxy/internal/ration"
	"github.com/sealgate/sealgate/proxy/internal/sharing"
	"github.com/sealgate/sealgate/proxy/internal/store"
	"github.com/sealgate/sealgate/signatures"
)

// Source returns the cache as the judge reads it.
func (g *Gate) Source() judge.Source { return source{g} }

type source struct{ gate *Gate }

func (s source) Login() *login.Login { return s.gate.Cache.Login }

func (s source) Manifest(ctx context.Context, repository, reference string) (*signatures.Manifest, sharing.Term, error) {
	g := s.gate
	if a := g.Warm(repository, reference); a != nil && !a.IsPrevious {
		m, err := a.Manifest(ctx)
		return m, sharing.Term{Until: a.Until, Personal: a.IsPersonal()}, err
	}
	if names.IsDigest(reference) {
		return g.manifestWithin(ctx, g.VerdictTTL, repository, reference)
	}
	return g.manifestWithin(ctx, g.TagTTL, repository, reference)
}

func (s source) Previous(ctx context.Context, repository string, d digest.Digest) (*signatures.Manifest, sharing.Term, error) {
	return s.gate.manifestWithin(ctx, s.gate.TagTTL, repository, d.String())
}

func (g *Gate) manifestWithin(ctx context.Context, ttl time.Duration, repository, reference string) (*signatures.Manifest, sharing.Term, error) {
	view := g.Cache.View(cache.Normal, ttl)
	m, err := view.Manifest(ctx, repository, reference)
	return m, view.Term(), err
}

func (s source) Blob(ctx context.Context, repository string, blob ocispec.Descriptor) ([]byte, error) {
	return s.gate.Cache.View(cache.Normal, s.gate.VerdictTTL).Blob(ctx, repository, blob)
}

func (s source) FindRecalled(ctx context.Context, _ string, d digest.Digest) (*signatures.Manifest, error) {
	ctx = context.WithoutCancel(ctx) // or audit mode, which goes on after the deadline, would find every recall unreadable
	raw, err := s.gate.Cache.Store.FindRecalled(ctx, d)
	if err != nil {
		return nil, err
	}
	return ration.ParseManifest(ctx, raw, d.Algorithm())
}

func (s source) KeepRecalled(ctx context.Context, d digest.Digest, m *signatures.Manifest) error {
	return s.gate.Cache.Store.KeepRecalled(context.WithoutCancel(ctx), d, m.Raw)
}

func (s source) Readings() iter.Seq[judge.Reading] {
	return func(yield func(judge.Reading) bool) {
		stored := s.gate.Cache.View(cache.StoredOnly, s.gate.VerdictTTL)
		if !yield(stored) {
			return
		}
		refreshed := stored.Next(cache.Refresh)
		if yield(refreshed) && refreshed.GaveUpEarly() {
			yield(refreshed.Next(cache.Strict))
		}
	}
}

func (s source) Links(ctx context.Context, repository string, from digest.Digest, reach store.Reach) []store.Link {
	return s.gate.Cache.Store.Links(ctx, repository, from, reach)
}
