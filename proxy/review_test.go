package proxy_test

import (
	"context"
	"net/http"
	"strings"
	"testing"

	"github.com/sealgate/sealgate/e2e/testkit"
	"github.com/sealgate/sealgate/proxy"
	"github.com/sealgate/sealgate/trust"
)

func (r *rig) reviews(review proxy.Review, want trust.Outcome, words ...string) *trust.Decision {
	r.Helper()
	d := r.proxy.Load().Review(r.Context(), review).Decision
	for _, word := range append(words, "") {
		if d.Outcome != want || !strings.Contains(d.Message(), word) {
			r.Errorf("%s: got %s, want %s with %q", review.Image, d.Message(), want, word)
		}
	}
	return d
}

func podWith(reference string) proxy.Review { return proxy.Review{Image: rigApp + reference} }

func at(image testkit.Image) string { return "@" + image.Digest.String() }

func TestAReviewReadsNamesAsTheKubeletDoes(t *testing.T) {
	r := newRig(t)
	r.signed("latest", 64)
	r.reviews(podWith(""), trust.Admitted)
	r.reviews(proxy.Review{Image: "team/app"}, trust.Refused, `no upstream named "docker.io"`)
	r.reviews(proxy.Review{Image: rigHost + "/" + rigApp}, trust.Refused, "does not exist")
	r.reviews(podWith(":a\nb"), trust.Refused, "not the name of an image")
}

func TestATagBesideADigestCountsOnlyIfItNamesIt(t *testing.T) {
	r := newRig(t)
	signed, unsigned := r.signed("v1", 64), r.repo.PushImage("v2")
	r.reviews(podWith(":v1"+at(unsigned)), trust.Refused, "no signature")
	r.reviews(podWith(":v2"+at(signed)), trust.Admitted)
	r.reviews(podWith(":gone"+at(signed)), trust.Admitted)

	key := r.requireSimple("matchExact")
	key.SignSimple(r.repo, signed, rigApp+":v1")
	key.SignSimple(r.repo, unsigned, rigApp+":v1")
	r.reviews(podWith(":v1"+at(signed)), trust.Admitted)
	r.reviews(podWith(":v1"+at(unsigned)), trust.Refused)
}

func TestAPinnedPodIsHeldToItsTagsHistory(t *testing.T) {
	r, _ := newTimedRig(t, func(_ *rig, rule *trust.Rule) { rule.MinAge, rule.ImmutableTags = 0, []string{"v*"} })
	r.believeNothing()
	first := r.repo.PushImage("v1")
	r.reviews(podWith(":v1"+at(first)), trust.Admitted)
	r.reviews(podWith(":v1"+at(r.repo.PushImage("v1"))), trust.Refused, "has moved")
}

func TestAPodIsPinnedToThePreviousImage(t *testing.T) {
	r, _ := newTimedRig(t, withPrevious)
	old := r.repo.PushImage("latest")
	r.reviews(podWith(""), trust.Refused, tooNew)
	r.wait(minAge)
	newer := r.repo.PushImage("latest")
	if d := r.reviews(podWith(""), trust.Admitted); d.Digest != old.Digest {
		t.Errorf("the pod would be pinned to %s", d.Digest)
	}
	r.reviews(podWith(":latest"+at(old)), trust.Admitted)
	r.reviews(podWith(":latest"+at(newer)), trust.Refused, tooNew)
}

func TestADryRunNeitherWritesTheHistoryNorSparesAPodFromIt(t *testing.T) {
	r, _ := newTimedRig(t, func(_ *rig, rule *trust.Rule) { rule.MinAge, rule.ImmutableTags = 0, []string{"v*"} })
	r.repo.PushImage("v1")
	r.reviews(proxy.Review{Image: rigApp + ":v1", DryRun: true}, trust.Admitted)
	if written := r.files("history"); len(written) > 0 {
		t.Errorf("a dry run wrote %v", written)
	}
	r.reviews(podWith(":v1"), trust.Admitted)
	if len(r.files("history")) == 0 {
		t.Error("the pod wrote nothing")
	}
	r.repo.PushImage("v1")
	r.believeNothing()
	r.reviews(proxy.Review{Image: rigApp + ":v1", DryRun: true}, trust.Refused, "has moved")
}

func TestAnIndexIsRefusedForAPlatformThatWouldBe(t *testing.T) {
	r := newRig(t)
	index := r.repo.PushMultiPlatform("v1")
	outer := r.repo.PushIndex("nested", index)
	r.key.Sign(r.repo, index)
	r.key.Sign(r.repo, outer)
	r.reviews(podWith(":v1"), trust.Admitted)
	r.reviews(podWith(":nested"), trust.Admitted)
	r.reviews(podWith(at(index.Children[1])), trust.Admitted)
	r.rules(recalling("**", index.Children[1]), r.signedRule())
	r.reviews(podWith(":v1"+at(index)), trust.Refused, "INC-12", "a node may choose it")
	r.reviews(podWith(":nested"), trust.Refused, "INC-12")
	r.reviews(podWith(at(index.Children[0])), trust.Admitted)

	rule, partly := r.signedRule(), r.repo.PushMultiPlatform("v2")
	rule.PerPlatform = true
	r.key.Sign(r.repo, partly.Children[0])
	r.rules(rule)
	r.tag("v2").serves(partly.Digest)
	r.reviews(podWith(":v2"), trust.Refused, partly.Children[1].Digest.String())
}

func TestOnlyAuditModePassesAnImageThatCannotBeRead(t *testing.T) {
	r := newRig(t)
	image := r.repo.PushImage("v1")
	r.registry.SetFault(testkit.Fail("", http.StatusNotImplemented))
	for _, audit := range []bool{false, true} {
		rule := r.signedRule()
		rule.Audit = audit
		r.rules(recalling("**", image), rule)
		for _, name := range []string{rigApp + ":v1", "elsewhere.example.com/app"} {
			if d := r.proxy.Load().Review(t.Context(), proxy.Review{Image: name}).Decision; d.Serves() != audit {
				t.Errorf("audit mode is %t: %s", audit, d.Message())
			}
		}
		if d := r.proxy.Load().Review(t.Context(), podWith(at(image))).Decision; d.Serves() {
			t.Errorf("a recalled digest: %s", d.Message())
		}
	}
}

func TestAReviewHasOnlyItsOwnLogins(t *testing.T) {
	r := newRig(t)
	r.signed("v1", 64)
	r.fromClient("team:secret")
	with := func(passwords ...string) proxy.Review {
		return proxy.Review{Image: rigApp + ":v1", Logins: func(context.Context, string) (logins []proxy.Credential, _ error) {
			for _, password := range passwords {
				logins = append(logins, proxy.Credential{Username: "team", Password: password})
			}
			return logins, nil
		}}
	}
	r.reviews(with("wrong", "secret"), trust.Admitted)
	for _, review := range []proxy.Review{with("wrong"), with(), podWith(":v1")} {
		if d := r.reviews(review, trust.Refused, "needs a pull secret"); d.Digest != "" {
			t.Errorf("it learns the digest %s", d.Digest)
		}
	}
}

func TestAnotherSpellingOfARegistryWithNoUpstreamKeepsItsRule(t *testing.T) {
	r := newRig(t)
	r.rules(trust.Rule{Images: imagesNamed("quay.io/**"), Deny: "not from there"}, r.auditRule())
	for _, image := range []string{"quay.io/app", "Quay.IO/app", "quay.io:443/app"} {
		r.podStarts(r.Context(), proxy.Review{Image: image}, false)
	}
	r.podStarts(r.Context(), proxy.Review{Image: "ghcr.io/app"}, true)
}
