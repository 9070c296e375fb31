package gate

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sealgate/sealgate/proxy/internal/store"
	"github.com/sealgate/sealgate/signatures"
	"github.com/sealgate/sealgate/trust"
)

// ErrUnlisted is the [signatures.ErrNotFound] for a blob that the gate knows no manifest of.
var ErrUnlisted = fmt.Errorf("%w: no admitted image in this repository lists it; pull the image's manifest through Sealgate first", signatures.ErrNotFound)

// Grant is the reply to a request for a blob: the verdict on a manifest that lists it.
type Grant struct {
	Verdict
	Blob ocispec.Descriptor // set if the verdict serves
}

// Blob answers for a blob, whose digest the caller has validated. The only error is [ErrUnlisted].
func (g *Gate) Blob(ctx context.Context, repository string, d digest.Digest) (*Grant, error) {
	r := request{repository, d.String()}
	if grant, ok := g.grants.GetIfPresent(r); ok && grant.live() {
		return grant, nil
	}
	// A manifest can list another's bytes as a blob, so a recalled digest is withheld here too.
	refusal := g.Policy.Recalled(signatures.Image{Repository: repository, Manifest: &signatures.Manifest{Digest: d}})
	if refusal == nil || refusal.Audit {
		refusal = g.Policy.Closed(repository)
	}
	if refusal != nil {
		return &Grant{Verdict: r.verdict(refusal)}, nil
	}
	grant, err := g.granting.Start(r, func(ctx context.Context) (*Grant, error) {
		s := &blobSearch{gate: g, repository: repository, digest: d, visited: map[digest.Digest]bool{}}
		if s.run(ctx) {
			g.grants.Set(r, s.best)
		} else if ctx.Err() != nil {
			return nil, context.Cause(ctx)
		}
		if s.best == nil {
			return nil, ErrUnlisted
		}
		return s.best, nil
	}).Wait(ctx)
	if err != nil && !errors.Is(err, ErrUnlisted) {
		return &Grant{Verdict: r.failed(err)}, nil
	}
	return grant, err
}

// blobSearch looks for a served manifest that lists a blob.
type blobSearch struct {
	gate       *Gate
	repository string
	digest     digest.Digest
	visited    map[digest.Digest]bool
	best       *Grant
}

// run follows the blob's hints. Failing that it opens the indexes that were served, since a client may
// have a child's manifest already and ask only for its layers.
func (s *blobSearch) run(ctx context.Context) bool {
	for _, start := range []store.Link{{From: s.digest, Relation: store.ListedBy}, {Relation: store.Index}} {
		for _, shared := range []bool{false, true} {
			links := s.gate.Cache.Store.Links(ctx, s.repository, start.From, shared)
			links = slices.DeleteFunc(links, func(l store.Link) bool { return l.Relation != start.Relation })
			for _, link := range links[:min(len(links), maxHints)] {
				if s.visit(ctx, digest.Digest(link.To), start.Relation == store.ListedBy) {
					return true
				}
			}
		}
	}
	return false
}

func (s *blobSearch) visit(ctx context.Context, d digest.Digest, hinted bool) bool {
	if s.visited[d] || d.Validate() != nil || ctx.Err() != nil {
		return false
	}
	s.visited[d] = true
	m, verdict := s.gate.served(ctx, request{s.repository, d.String()}, 0)
	if m == nil {
		// The refusal of a manifest that has nothing to do with the blob explains nothing.
		if verdict.Decision != nil && (hinted || verdict.Outcome == trust.Undecided) && (s.best == nil || rank(verdict) > rank(s.best.Verdict)) {
			s.best = &Grant{Verdict: verdict}
		}
		return false
	}
	for _, blob := range m.Blobs() {
		if blob.Digest == s.digest && blob.Size >= 0 {
			s.best = &Grant{verdict, ocispec.Descriptor{Digest: blob.Digest, Size: blob.Size}}
			return true
		}
	}
	return slices.ContainsFunc(m.Children(), func(child ocispec.Descriptor) bool { return s.visit(ctx, child.Digest, false) })
}
