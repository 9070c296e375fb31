package judge

import (
	"context"
	"iter"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/sealgate/sealgate/proxy/internal/evidence"
	"github.com/sealgate/sealgate/proxy/internal/login"
	"github.com/sealgate/sealgate/proxy/internal/sharing"
	"github.com/sealgate/sealgate/proxy/internal/store"
	"github.com/sealgate/sealgate/signatures"
)

// Source is what a judge reads from. Content matches its digest; nothing else about it is trusted.
type Source interface {
	evidence.BlobSource
	Nearby
	// Login returns whom the source asks for.
	Login() *login.Login
	// Manifest returns the manifest with a tag or digest, and the term of that answer, even if it is an error.
	Manifest(ctx context.Context, repository, reference string) (*signatures.Manifest, sharing.Term, error)
	// Previous is Manifest for an image that is to stand for a tag, and so is believed only as long as a tag is.
	Previous(ctx context.Context, repository string, d digest.Digest) (*signatures.Manifest, sharing.Term, error)
	// Readings yields readings of the evidence, each more thorough than the last.
	Readings() iter.Seq[Reading]
	// Links returns hints at what a manifest is related to, the most recent first.
	Links(ctx context.Context, repository string, from digest.Digest, reach store.Reach) []store.Link
}

// Nearby is the manifests that can be had with no question to an upstream. Recalled indexes are looked for there.
type Nearby interface {
	// FindRecalled returns a manifest that is at hand, from whichever repository, or [signatures.ErrNotFound]. Any other
	// error means that it may be there.
	FindRecalled(ctx context.Context, repository string, d digest.Digest) (*signatures.Manifest, error)
	// KeepRecalled makes a recalled manifest stay at hand under d, even if its image is evicted or removed.
	KeepRecalled(ctx context.Context, d digest.Digest, m *signatures.Manifest) error
}

// Reading is the evidence as one attempt to verify sees it.
type Reading interface {
	signatures.Source
	// Term returns how long all of its answers may be reused, and by whom.
	Term() sharing.Term
	// Outage returns the error that made it give an old answer, if it did.
	Outage() error
}

// LinksTo returns the links that lead from what an image lists back to it, and from it to its tag or subject.
func LinksTo(image signatures.Image, formats evidence.Formats) []store.Link {
	m := image.Manifest
	var links []store.Link
	link := func(from digest.Digest, relation store.Relation, to string) {
		links = append(links, store.Link{Repository: image.Repository, From: from, Relation: relation, To: to})
	}
	for _, listed := range slices.Concat(m.Children(), m.Blobs()) {
		if listed.Digest.Validate() == nil {
			link(listed.Digest, store.ListedBy, m.Digest.String())
		}
	}
	if len(m.Children()) > 0 {
		link("", store.Index, m.Digest.String())
	}
	if about, isEvidence := formats.SubjectOfTag(image.Tag); isEvidence {
		link(m.Digest, store.About, about.String())
	} else if image.Tag != "" {
		link(m.Digest, store.Tagged, image.Tag)
	}
	return links
}
