package judge

import (
	"context"
	"fmt"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/sealgate/sealgate/proxy/internal/sharing"
	"github.com/sealgate/sealgate/proxy/internal/store"
	"github.com/sealgate/sealgate/signatures"
	"github.com/sealgate/sealgate/trust"
)

// mostPrevious is how many of a tag's earlier images are tried.
const mostPrevious = 20

// previous returns the result for the image that a tag named last, of those which the upstream still has and the rules
// admit. If there is none, it returns the refusal of the tag's own, which is too new until oldEnoughAt.
func (s *search) previous(ctx context.Context, refusal Result, oldEnoughAt time.Time) Result {
	undecided := func(err error) Result {
		return Result{Verdict: stating(refusal.Image, trust.Failed(err)), Image: refusal.Image}
	}
	candidates, next, err := s.predecessors(ctx, refusal.Image)
	if err != nil {
		return undecided(err)
	}
	for _, d := range candidates[:min(len(candidates), mostPrevious)] {
		m, term, err := s.source.Previous(ctx, s.repository, d)
		if isDefinite(err) {
			continue
		} else if err != nil {
			return undecided(fmt.Errorf("its image is too new, and the previous one cannot be read: %w", err))
		}
		image := signatures.Image{Repository: s.repository, Tag: refusal.Image.Tag, Manifest: m}
		switch verdict := s.verdictOn(ctx, candidateOf(image, namedOnce)); {
		case verdict.Outcome == trust.Admitted: // it rests on the refusals of newer ones, which are personal
			until := s.deadline(signatures.Earliest(oldEnoughAt, next))
			verdict.Term = verdict.And(term).And(sharing.Term{Until: until, Personal: true})
			return s.conclude(ctx, image, bySignatures, verdict).hinting(
				fmt.Sprintf("This is an earlier image of the tag, which now names %s: %s", refusal.Digest, refusal.Summary()))
		case verdict.Outcome == trust.Undecided && !s.policy.audits(verdict):
			return Result{Verdict: verdict, Image: image}
		}
	}
	if len(candidates) > mostPrevious {
		return refusal.hinting(fmt.Sprintf("The search for a previous image stopped at the limit of %d. %s", mostPrevious, refusal.Hint))
	}
	return refusal
}

func (r Result) hinting(hint string) Result {
	r.Verdict = r.edited()
	r.Hint = hint
	return r
}

// predecessors returns the other images that a tag has named and that may be old enough, the last named first. It
// also returns when the next of the rest will be, or the zero time.
func (s *search) predecessors(ctx context.Context, image signatures.Image) (older []digest.Digest, next time.Time, err error) {
	c, own := candidateOf(image, namedNow), Canonical(image.Manifest).Digest
	f, isKnown := s.withRecentEntries(c, facts{digest: own})
	if !isKnown {
		if f, err = s.withEntries(ctx, c, f); err != nil {
			return nil, next, err
		}
	}
	for _, entry := range store.LastNamed(f.underTag) {
		f.digest, f.rule = entry.Digest, s.policy.rulingOn(pinned(s.repository, entry.Digest)).Rule
		switch _, isDated := f.earliest(f.underTag, store.Dated); {
		case entry.Digest == own:
		case f.isTooNew(entry.At) && !isDated:
			next = signatures.Earliest(next, entry.At.Add(f.rule.MinAge))
		default:
			older = append(older, entry.Digest)
		}
	}
	return older, next, nil
}
