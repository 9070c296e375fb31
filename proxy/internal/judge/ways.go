package judge

import (
	"context"
	"fmt"
	"iter"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/sealgate/sealgate/proxy/internal/names"
	"github.com/sealgate/sealgate/proxy/internal/store"
	"github.com/sealgate/sealgate/signatures"
	"github.com/sealgate/sealgate/trust"
)

// way is one way in which a manifest can be admitted. It yields a verdict for each lead that it has, and none
// if it does not apply. The first admission ends the search.
type way func(ctx context.Context, image signatures.Image) iter.Seq[Verdict]

// waysFor returns the ways in the order that most often spares a question to the upstream: a tag usually
// names something signed, and a digest the child of an index.
func (s *search) waysFor(image signatures.Image) []way {
	if image.Tag != "" { // one tag's verdict never admits another tag
		return []way{s.asEvidence, s.byOwnSignatures, s.throughIndex}
	}
	return []way{s.asEvidence, s.throughIndex, s.byOwnSignatures, s.underTag}
}

// byOwnSignatures admits an image that meets its rule.
func (s *search) byOwnSignatures(ctx context.Context, image signatures.Image) iter.Seq[Verdict] {
	return func(yield func(Verdict) bool) {
		verdict := s.ownVerdict(ctx, s.source, query{Image: image})
		yield(s.underHistory(ctx, s.historyCheckOf(ctx, image, inRepository), verdict))
	}
}

// verdictAsNamed is verdictOn for an image that its tag, if it has one, is known to name.
func (s *search) verdictAsNamed(ctx context.Context, image signatures.Image) Verdict {
	verdict := s.verdictOn(ctx, image)
	if image.Tag == "" || verdict.isEvidence {
		return verdict
	}
	return s.underHistory(ctx, s.historyCheckOf(ctx, image, underTag), verdict)
}

func (s *search) historyCheckOf(ctx context.Context, image signatures.Image, where place) historyCheck {
	return historyCheck{Image: image, place: where, everySignature: func() *trust.Decision {
		return s.ownVerdict(ctx, s.source, query{Image: image, thorough: true}).Decision
	}}
}

// throughIndex admits an image that an admitted index lists. If the index passed per platform, the image must
// meet its own rule there.
func (s *search) throughIndex(ctx context.Context, image signatures.Image) iter.Seq[Verdict] {
	return func(yield func(Verdict) bool) {
		for d := range s.linkedManifests(ctx, image.Manifest.Digest, store.ListedBy) {
			verdict, applies := s.verdictAsEntryOf(ctx, d, image)
			if applies && !yield(through(verdict, image, listedBy, d)) {
				return
			}
		}
	}
}

func (s *search) verdictAsEntryOf(ctx context.Context, d digest.Digest, image signatures.Image) (Verdict, bool) {
	index, exists := s.open(ctx, d.String())
	if !exists {
		return Verdict{}, false
	}
	if index.err != nil {
		return stating(image, trust.Failed(index.err)), true
	}
	switch sizes, size := sizesIn(index.Manifest, image.Manifest), int64(len(image.Manifest.Raw)); {
	case len(sizes) == 0:
		return Verdict{}, false
	case !slices.Contains(sizes, size):
		return stating(image, trust.Explain(trust.Refused, fmt.Sprintf("that index gives a wrong size for it: %d, not %d", sizes[0], size))), true
	}
	// A signature may be for one tag, so the index must pass under the image's.
	listing := signatures.Image{Repository: s.repository, Tag: image.Tag, Manifest: index.Manifest}
	verdict := s.verdictOn(ctx, listing)
	term := verdict.And(index.term)
	if verdict.Outcome == trust.Admitted && !verdict.AdmitsEntries() {
		if above := s.vouchedFor(ctx, listing); above != nil {
			verdict = *above
		} else {
			image.Tag = verdict.Tag // podman, too, checks a platform's signature against the tag that it asked for
			verdict = s.ownVerdict(ctx, s.source, query{Image: image, index: index.Manifest})
		}
	}
	verdict.Term = verdict.And(term)
	return verdict, true
}

// vouchedFor returns the admission of an index and all that it lists by an index above it, or nil.
func (s *search) vouchedFor(ctx context.Context, index signatures.Image) *Verdict {
	key := subjectOf(index)
	if _, known := s.vouched[key]; known {
		return s.vouched[key]
	}
	s.vouched[key] = nil
	for verdict := range s.throughIndex(ctx, index) {
		if verdict.AdmitsEntries() {
			s.vouched[key] = &verdict
			break
		}
	}
	return s.vouched[key]
}

// sizesIn returns the size that each of an index's entries for child gives.
func sizesIn(index, child *signatures.Manifest) (sizes []int64) {
	for _, entry := range index.Children() {
		if child.Is(entry.Digest) {
			sizes = append(sizes, entry.Size)
		}
	}
	return sizes
}

// underTag admits a digest that is admitted under a tag which names it.
func (s *search) underTag(ctx context.Context, image signatures.Image) iter.Seq[Verdict] {
	return func(yield func(Verdict) bool) {
		for tags := range s.linked(ctx, image.Manifest.Digest, store.Tagged) {
			for _, tag := range tags {
				verdict, applies := s.verdictUnder(ctx, tag, image)
				if applies && verdict.Outcome != trust.Refused && !yield(verdict) {
					return
				}
			}
		}
	}
}

func (s *search) verdictUnder(ctx context.Context, tag string, image signatures.Image) (Verdict, bool) {
	if !names.ValidTag(tag) {
		return Verdict{}, false
	}
	image.Tag = tag
	named, exists := s.open(ctx, tag)
	switch {
	case !exists:
		return Verdict{}, false
	case named.err != nil:
		return stating(image, trust.Failed(named.err)), true
	case named.Digest != image.Manifest.Digest:
		return Verdict{}, false
	}
	verdict := s.verdictAsNamed(ctx, image)
	verdict.Personal = verdict.Personal || named.term.Personal
	return verdict, true
}
