package gate

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"
	"golang.org/x/sync/errgroup"

	"github.com/sealgate/sealgate/proxy/internal/cache"
	"github.com/sealgate/sealgate/proxy/internal/evidence"
	"github.com/sealgate/sealgate/signatures"
	"github.com/sealgate/sealgate/trust"
)

// subjectOfTag returns the digest whose evidence some format keeps under the tag, or "".
func (g *Gate) subjectOfTag(tag string) digest.Digest {
	name, _, _ := strings.Cut(tag, ".")
	if d := digest.Digest(strings.Replace(name, "-", ":", 1)); d.Validate() == nil && slices.Contains(g.Formats.Tags(d), tag) {
		return d
	}
	return ""
}

// asEvidenceOfItsSubject tries the subject that the manifest's tag or subject field names.
func (j *judgement) asEvidenceOfItsSubject(ctx context.Context) bool {
	about := j.gate.subjectOfTag(j.image.Tag)
	if field := j.image.Manifest.Subject; about == "" && field != nil {
		about = field.Digest
	}
	return about != "" && j.consider(j.asEvidence(ctx, about))
}

var errTooManyPieces = fmt.Errorf("%w: the manifest is over the limit of %d signatures", signatures.ErrUnusable, signatures.MaxSignatures)

// asEvidence returns the verdict that a manifest has as a signature or attestation of a served image.
// Tag, subject and media types only say where to look: all of the content must parse as evidence.
func (j *judgement) asEvidence(ctx context.Context, about digest.Digest) Verdict {
	g, image := j.gate, j.image
	if !g.Formats.Resembles(image.Manifest) || image.Tag != "" && g.subjectOfTag(image.Tag) != about {
		return Verdict{}
	}
	signed, v := j.related(ctx, about)
	if signed != nil && len(image.Manifest.Layers) > signatures.MaxSignatures {
		v = request{image.Repository, about.String()}.failed(errTooManyPieces)
	} else if signed != nil {
		holder, err := g.Formats.Read(ctx, g.Cache.View(cache.Normal, g.VerdictTTL), image.Repository, image.Manifest)
		if err != nil {
			v = request{image.Repository, about.String()}.failed(err)
		} else if !holder.Pure || !holder.About(signed) {
			return Verdict{}
		}
	}
	return j.through(v, about, "evidence about")
}

// Referrers lists those referrers of a served manifest that would themselves be served.
func (g *Gate) Referrers(ctx context.Context, repository string, subject digest.Digest) ([]ocispec.Descriptor, error) {
	listed, err := g.Cache.View(cache.Normal, g.TagTTL).Referrers(ctx, repository, subject)
	if err != nil && !errors.Is(err, signatures.ErrUnusable) {
		return nil, err
	}
	digests := evidence.Digests(listed[:min(len(listed), evidence.MaxReferrers)])
	served := make([]ocispec.Descriptor, len(digests))
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(8)
	for i, referrer := range digests {
		group.Go(func() error {
			m, v := g.served(ctx, request{repository, referrer}, 0)
			if m != nil {
				served[i] = evidence.Describe(m)
			} else if v.Decision != nil && v.Outcome == trust.Undecided {
				return v.Cause()
			}
			return nil
		})
	}
	err = group.Wait()
	return slices.DeleteFunc(served, func(d ocispec.Descriptor) bool { return d.Digest == "" }), err
}
