package proxy_test

import (
	"net/http"
	"testing"

	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sealgate/sealgate/e2e/testkit"
	"github.com/sealgate/sealgate/trust"
)

func recalling(repositories string, image testkit.Image) trust.Rule {
	return trust.Rule{Images: imagesNamed(repositories + "@" + image.Digest.String()), Deny: "see INC-12"}
}

func TestRecallReachesWhatAnIndexLists(t *testing.T) {
	r := newRig(t)
	child, nested := r.signed("child", 64), r.signed("", 64)
	index := r.repo.PushIndex("v1", child, r.repo.PushIndex("", nested))
	sharing := r.repo.PushManifest("v2", ocispec.Manifest{Layers: []ocispec.Descriptor{nested.Layer}})
	r.key.Sign(r.repo, sharing)
	r.pull("child", child)
	r.manifest(nested).serves(nested.Digest)
	r.tag("v2").serves(sharing.Digest)

	r.rules(recalling(rigApp, index), r.signedRule()) // the index was never pulled, so it must be fetched
	r.tag("child").denied("INC-12", index.Digest.String())
	r.manifest(nested).denied("INC-12")
	r.tag(testkit.CosignTag(child, "sig")).denied()
	r.blob(child.Layer).denied("INC-12")
	r.blob(nested.Layer).serves(nested.Layer.Digest)

	r.repo.Remove(index) // now only the store has it
	r.rules(recalling("**", index), r.auditRule())
	r.manifest(child).denied("INC-12")

	exception := trust.Rule{Images: imagesNamed("**@" + child.Digest.String()), AllowUnsigned: true}
	r.rules(exception, recalling("**", index), r.signedRule())
	r.manifest(child).serves(child.Digest)
	r.rules(recalling("**", index), exception, r.signedRule())
	r.manifest(child).denied("INC-12")
	r.rules(r.signedRule(), recalling("**", index)) // which never decides
	r.manifest(child).serves(child.Digest)
}

func TestRecallOfAnUnseenIndexHoldsOnceItIsSeen(t *testing.T) {
	r := newRig(t)
	child := r.signed("child", 64)
	index := r.repo.PushIndex("v1", child)
	r.rules(recalling("**", index), r.signedRule())
	r.pull("child", child)
	r.asked(0, index.Digest.String())
	r.tag("v1").denied("INC-12")
	for _, got := range []reply{r.tag("child"), r.manifest(child), r.blob(child.Layer)} {
		got.denied("INC-12")
	}
}

func TestARecalledIndexThatACommandFindsReachesTheServer(t *testing.T) {
	r := newRig(t)
	child := r.signed("child", 64)
	r.rules(recalling("**", r.repo.PushIndex("v1", child)), r.signedRule())
	r.pull("child", child)
	command := r.newProxy()
	testkit.Must(command.Verify(t.Context(), rigApp+":v1", ""))
	testkit.Check(command.Close())
	r.becomes(http.StatusForbidden, "manifests/child")
	r.blob(child.Layer).denied("INC-12")
}

func TestARecallOnTrialOpensNoTagListAndCarriesNothingTooNew(t *testing.T) {
	r, waiting := newTimedRig(t, asItIs)
	index := r.repo.PushMultiPlatform("v1")
	trial := recalling("**", index)
	trial.Audit = true
	r.rules(trial, trust.Rule{Images: imagesNamed("**"), Deny: "closed"})
	r.get("tags/list").denied("closed")
	r.rules(trial, waiting)
	r.export(selecting(":v1"))
	r.asked(0, index.Children[0].Layer.Digest.String())
}

func TestUnreadableRecallIsUndecided(t *testing.T) {
	r := newRig(t)
	r.options.Cache.VerdictTTL = 0
	image, index := r.signed("v1", 64), r.repo.PushMultiPlatform("")
	r.rules(recalling(rigApp, index), r.signedRule())
	r.registry.SetFault(testkit.Fail(index.Digest.String(), http.StatusInternalServerError))
	r.tag("v1").is(http.StatusBadGateway, "rule 1 recalls")
	r.registry.SetFault(testkit.Fail(index.Digest.String(), http.StatusNotFound))
	r.tag("v1").serves(image.Digest)
	r.registry.SetFault(testkit.Fail(index.Digest.String(), http.StatusInternalServerError))
	r.tag("v1").serves(image.Digest) // it is known to have been deleted
}

func TestRecallOnTrialWarnsAndTakesNothingAway(t *testing.T) {
	r := newRig(t)
	signed, unsigned := r.repo.PushMultiPlatform("v1"), r.repo.PushMultiPlatform("v2")
	r.key.Sign(r.repo, signed)
	trial := recalling("**", signed)
	trial.Images, trial.Audit = append(trial.Images, recalling("**", unsigned).Images...), true
	r.rules(trial, r.signedRule())
	r.tag("v1").serves(signed.Digest).warns("INC-12")
	r.manifest(signed.Children[0]).is(http.StatusOK).warns("INC-12")
	r.tag("v2").serves(unsigned.Digest).warns("INC-12")
	r.manifest(unsigned.Children[0]).denied("rule 2")
}

func TestRecalledChildrenAreNotCarried(t *testing.T) {
	r := newRig(t)
	kept, recalled := r.repo.PushImage(""), r.repo.PushImage("")
	r.key.Sign(r.repo, r.repo.PushIndex("v2", kept, recalled))
	r.rules(recalling(rigApp, r.repo.PushIndex("v1", recalled)), r.signedRule())
	r.export(selecting(":v2"))
	r.asked(1, "GET", kept.Layer.Digest.String())
	r.asked(0, recalled.Layer.Digest.String())
}

func TestRecallOutlastsItsIndex(t *testing.T) {
	r := newRig(t)
	child := r.signed("child", 64)
	index := r.repo.PushIndex("v1", child)
	r.key.Sign(r.repo, index)
	both, onlyIndex, onlyChild := r.export(selecting(":child", ":v1")), r.export(selecting(":v1")), r.export(selecting(":child"))
	recall := func() { r.rules(recalling("**", index), r.signedRule()) }

	r.goInside()
	r.imports(both)
	recall()
	_, _, err := r.proxy.Load().RemoveImported(t.Context(), rigApp+":v1")
	testkit.Check(err)
	testkit.Must(r.proxy.Load().Prune(t.Context(), 0, 0))
	r.restart()
	r.tag("child").denied("INC-12")

	for _, archives := range [][]string{{both}, {onlyIndex, onlyChild}} {
		r.goInside()
		for _, archive := range archives {
			r.imports(archive, "INC-12")
		}
		r.tag("child").is(http.StatusNotFound)
	}
}
