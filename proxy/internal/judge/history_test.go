package judge

import (
	"testing"

	"github.com/sealgate/sealgate/proxy/internal/sourcetest"
	"github.com/sealgate/sealgate/signatures"
	"github.com/sealgate/sealgate/trust"
)

func immutable(rule trust.Rule) trust.Rule {
	rule.ImmutableTags = []string{"*"}
	return rule
}

func (r *rig) expectReads(when string, want int) {
	r.Helper()
	if r.historyReads != want {
		r.Errorf("%s, the history was read %d times, want %d", when, r.historyReads, want)
	}
	r.historyReads = 0
}

func TestEachHistoryIsReadOnce(t *testing.T) {
	r := newRig(t)
	child := r.Image()
	index := r.Sign(r.Index(child))
	r.rules(immutable(waiting(false)))
	r.pull("v1", index).refused("too new")
	r.expectReads("at first", 2)
	r.pull("v1", index).refused("too new")
	r.expectReads("within refusalTTL", 0)
	r.now = r.now.Add(3 * day)
	r.pull("v1", index).admitted()
	r.expectReads("for the claim", 3)
	r.pull("v1", index).admitted()
	r.expectReads("later", 2)
	r.pull("", child).admitted()
	r.expectReads("for its platform", 0)
}

func TestAPlatformThatIsServedThroughItsIndexStartsItsOwnClock(t *testing.T) {
	r := newRig(t)
	pulled, other := r.Sign(r.Image()), r.Sign(r.Image())
	index := r.Sign(r.Index(pulled, other))
	r.rules(waiting(false))
	r.pull("v1", index).refused("too new")
	r.wait(3 * day)
	r.pull("v1", index).admitted()
	r.pull("", pulled).admitted()
	r.Tag(index.Digest.String(), nil)
	r.wait(3 * day)
	r.pull("", pulled).admitted()
	r.pull("", other).refused("too new")
}

func TestATagsReturnIsNotedWhileItsVerdictIsRemembered(t *testing.T) {
	r := newRig(t)
	good, bad := r.Sign(r.Image()), r.Sign(r.Image())
	r.rules(waiting(true))
	r.pull("latest", good).refused("too new")
	r.wait(3 * day)
	for _, m := range []*signatures.Manifest{good, bad, good} {
		r.now = r.now.Add(day)
		r.pull("latest", m).admitted().as(good)
	}
	r.wait(3 * day)
	r.pull("latest", r.Sign(r.Image())).admitted().as(good)
}

func TestAFailingHistoryWithholdsOnlyWhatItMight(t *testing.T) {
	r := newRig(t)
	signed, pinned := r.Sign(r.Image()), r.Image()
	r.rules(trust.Rule{Images: sourcetest.Recall(pinned).Images, AllowUnsigned: true}, waiting(false))
	r.historyErr = errDown
	r.pull("v1", signed).undecided(errDown.Error())
	r.pull("v2", r.Image()).refused("no signature")
	r.pull("v3", pinned).admitted()
}

func TestAnImportTakesItsTagOnlyOnceItIsStored(t *testing.T) {
	r := newRig(t)
	r.rules(immutable(waiting(false)))
	judged := func() Result {
		image := signatures.Image{Repository: sourcetest.Repository, Tag: "v1", Manifest: r.Sign(r.Image())}
		return r.judge.ForOneImage(r).Decide(t.Context(), r.Source, image)
	}
	failed, stored := judged(), judged()
	for _, d := range []*trust.Decision{
		r.judge.BeforeImport(t.Context(), failed), r.judge.BeforeImport(t.Context(), stored), r.judge.AfterImport(t.Context(), stored),
	} {
		if d.Outcome != trust.Admitted || d.Hint == "" {
			t.Errorf("it is not imported to wait: %s", d.Message())
		}
	}
	if d := r.judge.BeforeImport(t.Context(), failed); d.MovedFrom != stored.Digest {
		t.Errorf("the tag is not the stored image's: %s", d.Message())
	}
}
