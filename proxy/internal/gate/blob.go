package gate

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sealgate/sealgate/proxy/internal/judge"
	"github.com/sealgate/sealgate/proxy/internal/store"
	"github.com/sealgate/sealgate/proxy/internal/upstream"
	"github.com/sealgate/sealgate/signatures"
	"github.com/sealgate/sealgate/trust"
)

// ErrUnlisted is the [signatures.ErrNotFound] for a blob that the gate knows no manifest of.
var ErrUnlisted = fmt.Errorf("%w: no admitted image in this repository lists it; pull the image's manifest through Sealgate first",
	signatures.ErrNotFound)

// Grant is the reply to a request for a blob: the verdict on a manifest that lists it.
type Grant struct {
	judge.Verdict
	Blob ocispec.Descriptor // set if the verdict serves
}

// Weight estimates the bytes that the grant keeps in memory.
func (g *Grant) Weight() int { return len(g.Blob.Data) + g.Verdict.Weight() }

// Blob answers for a blob, whose digest the caller has validated. The only error is [ErrUnlisted].
func (g *Gate) Blob(ctx context.Context, repository string, d digest.Digest) (*Grant, error) {
	r := byDigest(repository, d)
	if grant, ok := g.grants.Get(g.Cache.Login, r); ok {
		return grant, nil
	}
	refusal := g.RecallOfBlob(repository, d)
	if refusal == nil {
		refusal = g.Judge.Closed(repository)
	}
	if refusal != nil {
		return &Grant{Verdict: r.verdict(refusal)}, nil
	}
	work := func(ctx context.Context) (*Grant, error) { return g.grant(ctx, repository, d) }
	grant, err := g.granting.Start(ctx, g.Cache.Login, g.attemptAt(r), work).Wait(ctx)
	if err != nil && !errors.Is(err, ErrUnlisted) {
		return &Grant{Verdict: r.unreadable(err)}, nil
	}
	return grant, err
}

// RecallOfBlob returns the refusal of a blob that has a recalled digest, or nil. A manifest can list another's bytes
// as a blob.
func (s *Shared) RecallOfBlob(repository string, d digest.Digest) *trust.Decision {
	return s.Policy.Recalled(signatures.Image{Repository: repository, Manifest: &signatures.Manifest{Digest: d}})
}

func (g *Gate) grant(ctx context.Context, repository string, d digest.Digest) (*Grant, error) {
	s := &blobSearch{gate: g, repository: repository, digest: d, visited: map[digest.Digest]bool{}}
	s.size = g.Cache.StoredSize(ctx, repository, d)
	switch {
	case s.amongLinkedManifests(ctx), s.amongServedIndexes(ctx):
		g.grants.Set(g.Cache.Login, byDigest(repository, d), s.found)
		return s.found, nil
	case s.found != nil: // its size is wrong, or the stored file's is; opening the blob will tell
		return s.found, nil
	case ctx.Err() != nil:
		return nil, context.Cause(ctx)
	case s.shortfall != nil:
		return s.shortfall, nil
	}
	return nil, ErrUnlisted
}

// dropDoubtfulGrants lets the blobs of an image that has just been served be granted afresh, if another
// manifest gave them another size, or only the warning of audit mode.
func (g *Gate) dropDoubtfulGrants(image signatures.Image) {
	for _, blob := range image.Manifest.Blobs() {
		r := byDigest(image.Repository, blob.Digest)
		if grant, ok := g.grants.Get(g.Cache.Login, r); ok && (grant.Audit || grant.Blob.Size != blob.Size) {
			g.grants.Drop(g.Cache.Login, r)
		}
	}
}

// blobSearch looks for a served manifest that lists a blob with its true size.
type blobSearch struct {
	gate       *Gate
	repository string
	digest     digest.Digest
	size       int64 // the true one, if it is known
	visited    map[digest.Digest]bool

	found     *Grant
	shortfall *Grant // the verdict that best explains why there is none
}

func (s *blobSearch) amongLinkedManifests(ctx context.Context) bool {
	for _, reach := range []store.Reach{store.Local, store.Shared} {
		manifests := s.linked(ctx, store.Link{From: s.digest, Relation: store.ListedBy}, reach)
		s.settleSize(ctx, manifests)
		for _, d := range manifests {
			if s.visit(ctx, d, s.noteShortfall) {
				return true
			}
		}
	}
	return false
}

// amongServedIndexes is for a client that has a child's manifest already, and asks only for its layers.
func (s *blobSearch) amongServedIndexes(ctx context.Context) bool {
	for _, reach := range []store.Reach{store.Local, store.Shared} {
		for _, d := range s.linked(ctx, store.Link{Relation: store.Index}, reach) {
			if s.visit(ctx, d, s.noteOutage) {
				return true
			}
		}
	}
	return false
}

func (s *blobSearch) linked(ctx context.Context, start store.Link, reach store.Reach) []digest.Digest {
	var targets []string
	for _, link := range s.gate.Cache.Store.Links(ctx, s.repository, start.From, reach) {
		if link.Relation == start.Relation {
			targets = append(targets, link.To)
		}
	}
	manifests := s.gate.Judge.AdmittedFirst(s.gate.Cache.Login, s.repository, judge.ValidDigests(targets))
	return manifests[:min(len(manifests), judge.MaxRelated)]
}

// settleSize asks the upstream for the blob's size if the manifests disagree about it.
func (s *blobSearch) settleSize(ctx context.Context, manifests []digest.Digest) {
	if s.size != upstream.UnknownSize || len(manifests) < 2 {
		return
	}
	sizes := map[int64]bool{}
	for _, d := range manifests {
		if m, stored := s.gate.Source().Stored(ctx, s.repository, d); stored {
			for _, blob := range s.entriesIn(m) {
				sizes[blob.Size] = true
			}
		}
	}
	if len(sizes) < 2 {
		return
	}
	if stat, err := s.gate.Cache.StatBlob(ctx, s.repository, s.digest); err == nil && stat.IsBlob {
		s.size = stat.Size
	}
}

func (s *blobSearch) entriesIn(m *signatures.Manifest) []ocispec.Descriptor {
	return slices.DeleteFunc(m.Blobs(), func(blob ocispec.Descriptor) bool { return blob.Digest != s.digest || blob.Size < 0 })
}

// visit reports whether a manifest, or one below it, grants the blob. If it is not served, note hears why.
func (s *blobSearch) visit(ctx context.Context, d digest.Digest, note func(judge.Verdict)) bool {
	if s.visited[d] || d.Validate() != nil || ctx.Err() != nil {
		return false
	}
	s.visited[d] = true
	m, verdict, err := s.gate.served(ctx, s.repository, d)
	if err != nil {
		return false
	}
	if m == nil {
		note(verdict)
		return false
	}
	for _, blob := range s.entriesIn(m) {
		sizeHolds := s.size == upstream.UnknownSize || s.size == blob.Size
		if sizeHolds || s.found == nil || s.found.Audit {
			s.found = &Grant{Verdict: verdict, Blob: ocispec.Descriptor{Digest: blob.Digest, Size: blob.Size, Data: blob.Data}}
		}
		if sizeHolds {
			return true
		}
	}
	return slices.ContainsFunc(m.Children(), func(child ocispec.Descriptor) bool { return s.visit(ctx, child.Digest, s.noteOutage) })
}

func (s *blobSearch) noteShortfall(verdict judge.Verdict) {
	if s.shortfall == nil {
		s.shortfall = &Grant{Verdict: verdict}
	}
	s.noteOutage(verdict)
}

// noteOutage ignores a refusal: that of a manifest which may have nothing to do with the blob explains nothing.
func (s *blobSearch) noteOutage(verdict judge.Verdict) {
	if verdict.Outcome == trust.Undecided {
		s.shortfall = &Grant{Verdict: verdict}
	}
}
