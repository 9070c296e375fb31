package gate

import (
	"context"
	"iter"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sealgate/sealgate/proxy/internal/cache"
	"github.com/sealgate/sealgate/proxy/internal/judge"
	"github.com/sealgate/sealgate/proxy/internal/login"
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
	if a := g.Warm(repository, reference); a != nil {
		m, err := a.Manifest(ctx)
		return m, sharing.Term{Until: a.Until, Personal: a.IsPersonal()}, err
	}
	ttl := g.VerdictTTL
	if digest.Digest(reference).Validate() != nil {
		ttl = g.TagTTL
	}
	view := g.Cache.View(cache.Normal, ttl)
	m, err := view.Manifest(ctx, repository, reference)
	return m, view.Term(), err
}

func (s source) Blob(ctx context.Context, repository string, blob ocispec.Descriptor) ([]byte, error) {
	return s.gate.Cache.View(cache.Normal, s.gate.VerdictTTL).Blob(ctx, repository, blob)
}

func (s source) Stored(ctx context.Context, _ string, d digest.Digest) (*signatures.Manifest, bool) {
	ctx = context.WithoutCancel(ctx) // a recall must not be missed for want of time
	raw, found := s.gate.Cache.Store.FindManifest(ctx, d)
	if !found {
		return nil, false
	}
	m, err := ration.ParseManifest(ctx, raw, d.Algorithm())
	return m, err == nil
}

func (s source) KeepRecalled(ctx context.Context, d digest.Digest, index *signatures.Manifest) {
	s.gate.Cache.Store.KeepManifest(ctx, d, index.Raw)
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
