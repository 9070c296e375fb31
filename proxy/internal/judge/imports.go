package judge

import (
	"context"

	"github.com/sealgate/sealgate/trust"
)

// BeforeImport holds an image to the history, once a judge [Judge.ForOneImage] has given the result on it. That starts
// its clock, and takes no tag. One that is only too new is imported, and waits; one whose tag has moved is not.
func (j *Judge) BeforeImport(ctx context.Context, r Result) *trust.Decision {
	return j.importUnderHistory(ctx, r, namedOnce) // the tag does not name it here yet
}

// AfterImport is BeforeImport for an image that is now whole in the store, and so takes its immutable tag.
func (j *Judge) AfterImport(ctx context.Context, r Result) *trust.Decision {
	return j.importUnderHistory(ctx, r, namedNow)
}

func (j *Judge) importUnderHistory(ctx context.Context, r Result, named naming) *trust.Decision {
	c, by := candidateOf(r.Image, named), byOwnSignatures
	c.isImport = true
	if r.cause == byRecall {
		by = recalled
	}
	verdict, _ := j.newSearch(nil, c.Repository).underHistory(ctx, c, by, r.enforced)
	switch {
	case verdict.Decision == r.enforced.Decision:
		return r.Decision
	case !verdict.NotBefore.IsZero():
		waiting := *r.Decision
		waiting.Hint = "Under minAge, it is served from " + moment(verdict.NotBefore)
		return &waiting
	}
	own := j.policy.rulingOn(r.Image)
	verdict.Audit = own.Audit || own.trial != nil
	return verdict.Decision
}
