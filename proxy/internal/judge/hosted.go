package judge

import (
	"context"
	"slices"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sealgate/sealgate/proxy/internal/evidence"
	"github.com/sealgate/sealgate/proxy/internal/ration"
	"github.com/sealgate/sealgate/signatures"
	"github.com/sealgate/sealgate/trust"
)

// DecideHosted is Decide for a registry that hosts the image. Such a registry may have no referrers API, so
// clients also get the fallback tag of an admitted image. That index admits none of its entries.
func (s *Standalone) DecideHosted(ctx context.Context, registry signatures.Source, image signatures.Image) *trust.Decision {
	source := rationed{registry}
	verdict := s.Decide(ctx, source, image)
	about, isFallback := referrersSubject(image)
	if verdict.Serves() || verdict.cause == byRecall || !isFallback {
		return verdict.Decision
	}
	signed, err := source.Manifest(ctx, image.Repository, about.String())
	if err != nil {
		return verdict.Decision
	}
	onSubject := s.Decide(ctx, source, signatures.Image{Repository: image.Repository, Manifest: signed})
	if onSubject.Outcome != trust.Admitted {
		return verdict.Decision
	}
	return through(onSubject.Verdict, image, "the referrers of", about).Decision
}

// referrersSubject returns the subject of an index under a fallback tag, if a client has to come back to the
// registry for each entry. An entry can also carry its manifest, or name another place to get it from.
func referrersSubject(image signatures.Image) (digest.Digest, bool) {
	about, ok := evidence.TagSubject(image.Tag)
	if !ok || len(image.Tag) != len(about) || !image.Manifest.IsIndex() {
		return "", false
	}
	bypasses := func(entry ocispec.Descriptor) bool { return len(entry.Data)+len(entry.URLs) > 0 }
	return about, !slices.ContainsFunc(image.Manifest.Entries, bypasses)
}

// rationed bounds the memory of a source that does not do so itself.
type rationed struct{ signatures.Source }

func (r rationed) Blob(ctx context.Context, repository string, blob ocispec.Descriptor) ([]byte, error) {
	if err := ration.Evidence(ctx, blob.Size); err != nil {
		return nil, err
	}
	return r.Source.Blob(ctx, repository, blob)
}
