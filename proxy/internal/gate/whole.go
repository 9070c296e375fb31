package gate

import (
	"context"
	"fmt"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sealgate/sealgate/proxy/internal/judge"
	"github.com/sealgate/sealgate/signatures"
	"github.com/sealgate/sealgate/trust"
)

// mostNesting is how deep indexes may lie within each other.
const mostNesting = 8

// DecideWhole is for a client that may fetch the image elsewhere. So no later request would refuse one platform of an
// index, and that refuses all of it. It also returns the digest that the reference stands for, if that is known.
func (g *Gate) DecideWhole(ctx context.Context, repository, reference string) (*trust.Decision, digest.Digest) {
	a, err := g.Manifest(ctx, repository, reference)
	switch {
	case err != nil:
		return g.Unread(repository, reference, trust.Explain(trust.Refused, "the image does not exist: "+err.Error())), ""
	case a.isUnread:
		return g.Unread(repository, reference, a.Reason), ""
	case !a.Serves():
		return a.Decision, a.Digest
	}
	m, err := a.Manifest(ctx)
	if err != nil {
		return judge.Overruled(a.Decision, err), a.Digest
	}
	if withheld := g.withheldEntry(ctx, a.Decision, m, mostNesting); withheld != nil {
		d := *withheld
		d.Hint = fmt.Sprintf("It is a part of %s, and a node may choose it. Name an admitted platform by its own digest", a.Image())
		return &d, a.Digest
	}
	return a.Decision, a.Digest
}

// Unread is [judge.Judge.Unread] for a tag or digest.
func (g *Gate) Unread(repository, reference string, reason trust.Reason) *trust.Decision {
	asked := request{repository: repository, reference: reference}.verdict(&trust.Decision{Reason: reason})
	return g.Judge.Unread(repository, asked.Tag, asked.Digest, reason)
}

// withheldEntry returns the decision on an entry of a served manifest that would not be served, or nil.
func (g *Gate) withheldEntry(ctx context.Context, d *trust.Decision, m *signatures.Manifest, depth int) *trust.Decision {
	if depth == 0 && len(m.Entries) > 0 {
		return judge.Overruled(d, fmt.Errorf("%w: its indexes are nested more than %d deep", signatures.ErrUnusable, mostNesting))
	}
	for _, entry := range m.Entries {
		if !g.mayBeWithheld(ctx, d, entry) {
			continue
		}
		own, child := g.Decide(ctx, d.Repository, entry.Digest.String())
		if child == nil {
			return own
		}
		if withheld := g.withheldEntry(ctx, own, child, depth-1); withheld != nil {
			return withheld
		}
	}
	return nil
}

// mayBeWithheld spares the upstream a question about each platform that its index's verdict covers.
func (g *Gate) mayBeWithheld(ctx context.Context, index *trust.Decision, entry ocispec.Descriptor) bool {
	if runsNowhere := entry.Platform != nil && entry.Platform.OS == "unknown"; runsNowhere || entry.Digest.Validate() != nil {
		return false
	}
	isImage := entry.MediaType == ocispec.MediaTypeImageManifest || entry.MediaType == "application/vnd.docker.distribution.manifest.v2+json"
	if !isImage || index.Outcome == trust.Admitted && !index.AdmitsEntries() {
		return true
	}
	child := signatures.Image{Repository: index.Repository, Manifest: &signatures.Manifest{Digest: entry.Digest}}
	recalled, err := g.Judge.Recalled(ctx, g.Source(), child)
	return recalled || err != nil
}
