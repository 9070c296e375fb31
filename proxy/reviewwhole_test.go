package proxy_test

import (
	"context"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/sealgate/sealgate/e2e/testkit"
	"github.com/sealgate/sealgate/proxy"
	"github.com/sealgate/sealgate/trust"
)

func (r *rig) podStarts(ctx context.Context, review proxy.Review, want bool) {
	r.Helper()
	if d := r.proxy.Load().Review(ctx, review).Decision; d.Serves() != want {
		r.Errorf("the pod is allowed: %t, want %t: %s", d.Serves(), want, d.Message())
	}
}

func TestAnAuditedIndexCarriesNoEnforcedPlatformIntoAPod(t *testing.T) {
	r := newRig(t)
	index := r.repo.PushMultiPlatform("v1")
	trial, pinned := recalling("**", index), r.auditRule()
	trial.Audit, pinned.Images = true, imagesNamed(rigApp+at(index))
	for _, first := range []trust.Rule{trial, pinned} {
		r.rules(first, r.signedRule())
		r.tag("v1").serves(index.Digest)
		r.manifest(index.Children[0]).denied()
		r.podStarts(r.Context(), podWith(":v1"), false)
	}
}

func TestAuditModePassesNoUnreadPlatformOfARecalledIndex(t *testing.T) {
	r := newRig(t)
	index := r.repo.PushMultiPlatform("v1")
	r.rules(recalling(rigApp, index), r.auditRule())
	r.tag("v1").denied("INC-12")
	r.registry.SetFault(testkit.Fail("", http.StatusNotImplemented))
	r.podStarts(r.Context(), podWith(at(index.Children[0])), false)
}

func TestSlowSignaturesHideNoRecalledPlatformInAuditMode(t *testing.T) {
	r := newRig(t)
	index := r.repo.PushMultiPlatform("v1")
	r.rules(recalling(rigApp, index.Children[0]), r.auditRule())
	r.registry.SetFault(func(w http.ResponseWriter, request *http.Request, next http.Handler) {
		if strings.Contains(request.URL.Path, "/referrers/") || strings.Contains(request.URL.Path, "/sha256-") {
			neverAnswer(w, request, next)
		} else {
			next.ServeHTTP(w, request)
		}
	})
	ctx, cancel := context.WithTimeout(r.Context(), time.Second)
	defer cancel()
	r.podStarts(ctx, podWith(":v1"), false)
}

func TestAPodIsRefusedForALayerThatAPullIs(t *testing.T) {
	r := newRig(t)
	image := r.signed("v1", 64)
	r.rules(trust.Rule{Images: imagesNamed("**@" + image.Layer.Digest.String()), Deny: "INC-12"}, r.signedRule())
	r.tag("v1")
	r.blob(image.Layer).denied("INC-12")
	r.podStarts(r.Context(), podWith(":v1"), false)
}

func TestAuditModeWarnsOfAPlatformThatWouldRefuseThePod(t *testing.T) {
	r := newRig(t)
	index := r.repo.PushMultiPlatform("v1")
	r.key.Sign(r.repo, index.Children[0])
	rule := r.signedRule()
	rule.PerPlatform = true
	r.rules(rule)
	r.reviews(podWith(":v1"), trust.Refused)
	rule.Audit = true
	r.rules(rule)
	r.reviews(podWith(":v1"), trust.Refused)
	r.podStarts(r.Context(), podWith(":v1"), true)
}

func TestARecallOnTrialWarnsOfAPodsPlatform(t *testing.T) {
	r := newRig(t)
	index := r.repo.PushMultiPlatform("v1")
	r.key.Sign(r.repo, index)
	trial := recalling("**", index.Children[0])
	trial.Audit = true
	r.rules(trial, r.signedRule())
	r.reviews(podWith(":v1"), trust.Refused, "INC-12")
	r.podStarts(r.Context(), podWith(":v1"), true)
}

func TestAuditModePassesAnIndexWithAMissingPlatform(t *testing.T) {
	r := newRig(t)
	index := r.repo.PushMultiPlatform("v1")
	r.key.Sign(r.repo, index.Children[0])
	rule := r.auditRule()
	rule.PerPlatform = true
	r.rules(rule)
	r.intercept("/manifests/"+index.Children[1].Digest.String(), testkit.Fail("", http.StatusNotFound))
	r.tag("v1").serves(index.Digest)
	r.manifest(index.Children[0]).serves(index.Children[0].Digest)
	r.podStarts(r.Context(), podWith(":v1"), true)
}
