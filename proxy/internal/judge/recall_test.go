package judge

import (
	"testing"

	"github.com/sealgate/sealgate/proxy/internal/sourcetest"
	"github.com/sealgate/sealgate/trust"
)

func TestARecallThatCannotBeReadIsUndecided(t *testing.T) {
	for name, rule := range map[string]trust.Rule{"enforced": sourcetest.Signed(), "audited": sourcetest.Audited(sourcetest.Signed())} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			child, other := r.Sign(r.Image()), r.Sign(r.Image())
			index := r.Index(child)
			r.rules(sourcetest.Recall(index), rule)
			r.pull("v1", index).refused("recalled")
			r.wait(0)
			r.storeErr = errDown
			r.pull("", child).undecided("rule 1 recalls")
			r.storeErr = nil
			r.pull("", child).refused("recalled")
			r.storeErr = errDown
			r.pull("", other).admitted() // what the index lists cannot change
		})
	}
}

func TestAnAbsenceIsBelievedAsLongAsAVerdict(t *testing.T) {
	r := newRig(t)
	r.rules(sourcetest.Recall(r.Index(r.Image())), sourcetest.Signed())
	r.pull("", r.Sign(r.Image())).admitted()
	r.storeErr = errDown
	r.pull("", r.Sign(r.Image())).admitted()
	r.judge.recalls.ttl = 0
	r.pull("", r.Sign(r.Image())).undecided("cannot be read")
}

func TestGatheringEndsTheVerdictsThatLackedAnIndex(t *testing.T) {
	r := newRig(t)
	child := r.Sign(r.Image())
	index := r.Index(child)
	r.rules(sourcetest.Recall(index), sourcetest.Signed())
	earlier := r.pull("", child).admitted()
	r.judge.GatherRecalled(t.Context(), r)
	if left := r.judge.Gathering(); left.Missing != 1 || len(r.judge.UnseenRecalls()) != 1 || !r.judge.Current(earlier.Verdict) {
		t.Errorf("before the index is found: %+v", left)
	}
	r.kept[index.Digest] = index
	r.judge.GatherRecalled(t.Context(), r)
	if left := r.judge.Gathering(); left.Missing != 0 || r.judge.Current(earlier.Verdict) {
		t.Errorf("after it is found: %+v", left)
	}
	r.pull("", child).refused("recalled")
}

func TestARecalledManifestIsKeptOnceThatCanBeDone(t *testing.T) {
	r := newRig(t)
	index := r.Index(r.Image())
	r.rules(sourcetest.Recall(index), sourcetest.Signed())
	r.storeErr = errDown
	r.pull("", index).refused("could not be kept")
	r.storeErr = nil
	r.judge.GatherRecalled(t.Context(), r)
	if left := r.judge.Gathering(); left != (Gathering{}) || r.kept[index.Digest] == nil {
		t.Errorf("%+v is left, and %v is kept", left, r.kept)
	}
}

func TestATrialHidesNoLaterRule(t *testing.T) {
	r := newRig(t)
	child := r.Image()
	index := r.Sign(r.Index(child))
	trial := sourcetest.Audited(sourcetest.Recall(index))

	r.rules(trial, waiting(false))
	r.pull("v1", index).warned("recalled")
	r.pull("", child).refused("too new")
	r.wait(3 * day)
	r.pull("", child).warned("recalled")

	r.rules(trial, sourcetest.Recall(index), sourcetest.Signed())
	r.pull("v1", index).warned("rule 1")
	r.pull("", child).refused("rule 2")
	r.rules(sourcetest.Recall(index), trial, sourcetest.Signed())
	r.pull("v1", index).refused("rule 1")

	r.rules(trial, sourcetest.Denied())
	if denial := r.judge.Denial(sourcetest.Repository); denial == nil || denial.Rule != 2 {
		t.Errorf("the repository's denial is %v", denial)
	}
}

func TestATrialTakesNoPreviousImageAway(t *testing.T) {
	r := newRig(t)
	old := r.Sign(r.Image())
	r.rules(sourcetest.Audited(sourcetest.Recall(old)), waiting(true))
	r.pull("latest", old).warned("recalled")
	r.wait(day)
	current := r.Sign(r.Image())
	r.pull("latest", current).refused("too new") // the trial serves no image in another's place
	r.wait(2 * day)
	r.pull("latest", current).warned("earlier image").as(old)

	r.rules(sourcetest.Audited(sourcetest.Recall(current)), waiting(true))
	r.pull("latest", current).admitted().as(old)
	r.pull("", current).warned("recalled")
}

func TestARecallThroughAnIndexLeavesNoPreviousImage(t *testing.T) {
	r := newRig(t)
	old, current := r.Sign(r.Image()), r.Sign(r.Image())
	index := r.Index(current)
	r.rules(sourcetest.Recall(index), waiting(true))
	r.pull("latest", old).refused("too new")
	r.wait(3 * day)
	r.pull("latest", current).admitted().as(old)
	r.pull("", index).refused("recalled")
	r.pull("latest", current).refused("recalled")
}
