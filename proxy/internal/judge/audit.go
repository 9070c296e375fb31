package judge

import (
	"context"
	"time"

	"github.com/sealgate/sealgate/signatures"
	"github.com/sealgate/sealgate/trust"
)

// withWarnings is the last step of a verdict, and the only place where something that is not admitted comes to be
// served. What counts is the mode of the image's own rule, so an audited index carries no enforced child.
func (s *search) withWarnings(ctx context.Context, image signatures.Image, why cause, enforced Verdict) Verdict {
	own := s.policy.rulingOn(image)
	if own.trial != nil {
		s.learn(ctx, own.trial.digest, image.Manifest)
	}
	switch {
	case own.trial != nil && (why != byRecall || own.trial.number < enforced.Rule): // the first rule that matches decides
		return s.audited(own.trial.refusalOf(image), enforced)
	case why == byRecall:
	case enforced.Outcome == trust.Admitted:
		if warning, applies := s.recallThroughIndex(ctx, image, s.policy.trials); applies && warning.Outcome == trust.Refused {
			return s.audited(warning, enforced)
		}
	case own.Audit, own.number == 0 && s.policy.audits(enforced):
		return s.audited(enforced, enforced)
	}
	return enforced
}

// audited serves with a warning, for as long as the enforced verdict holds.
func (s *search) audited(warning, enforced Verdict) Verdict {
	warning = warning.edited()
	warning.Audit, warning.Term, warning.knownRecalls = true, enforced.Term, s.knownRecalls
	if warning.Until.IsZero() { // or each request of a pull would wait for the same failure
		warning.Until = time.Now().Add(s.RefusalTTL)
	}
	return warning
}
