package gate

import (
	"context"
	"errors"
	"fmt"

	"github.com/sealgate/sealgate/proxy/internal/cache"
	"github.com/sealgate/sealgate/proxy/internal/judge"
	"github.com/sealgate/sealgate/proxy/internal/sharing"
	"github.com/sealgate/sealgate/signatures"
	"github.com/sealgate/sealgate/trust"
)

// mostPrevious is how many of a tag's earlier images are tried.
const mostPrevious = 20

// previous returns the image that a tag named last, of those which the upstream still has and the judge admits. If
// there is none, it returns the tag's own, which is too new.
func (g *Gate) previous(ctx context.Context, current signatures.Image, refusal judge.Verdict) (signatures.Image, judge.Verdict) {
	asked := request{repository: current.Repository, reference: current.Tag}
	candidates, until, err := g.Judge.Predecessors(ctx, current, refusal)
	if err != nil {
		return current, asked.unreadable(err)
	}
	for _, d := range candidates[:min(len(candidates), mostPrevious)] {
		// It stands for the tag, so the upstream's word on it lasts as long as a tag's.
		view, image := g.Cache.View(cache.Normal, g.TagTTL), current
		image.Manifest, err = view.Manifest(ctx, current.Repository, d.String())
		if errors.Is(err, signatures.ErrNotFound) || errors.Is(err, signatures.ErrUnusable) {
			continue
		} else if err != nil {
			return current, asked.unreadable(fmt.Errorf("its image is too new, and the previous one cannot be read: %w", err))
		}
		switch verdict := g.Judge.Decide(ctx, g.Source(), image); {
		case verdict.Outcome == trust.Admitted: // it rests on the refusals of newer ones, which are personal
			verdict.Term = verdict.And(view.Term()).And(sharing.Term{Until: until, Personal: true})
			return image, standingIn(verdict, refusal)
		case verdict.Outcome == trust.Undecided && !verdict.Audit:
			return image, verdict
		}
	}
	if len(candidates) > mostPrevious {
		refusal.Decision = new(*refusal.Decision)
		refusal.Hint = fmt.Sprintf("The search for a previous image stopped at the limit of %d. %s", mostPrevious, refusal.Hint)
	}
	return current, refusal
}

func standingIn(verdict, refusal judge.Verdict) judge.Verdict {
	verdict.Decision = new(*verdict.Decision)
	verdict.Hint = fmt.Sprintf("This is an earlier image of the tag, which now names %s: %s", refusal.Digest, refusal.Summary())
	verdict.Warning = "Sealgate: " + verdict.Hint
	return verdict
}
