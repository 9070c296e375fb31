package proxy_test

import (
	"crypto"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sealgate/sealgate/e2e/testkit"
	"github.com/sealgate/sealgate/signatures/cosign"
	"github.com/sealgate/sealgate/trust"
)

func TestAPlainStatementCountsInASignedReferrer(t *testing.T) {
	r := newRig(t)
	r.rules(r.scanRule())
	good, other := r.repo.PushImage("v1"), r.repo.PushImage("")
	carrier := r.repo.AttachStatement(good, scanType)
	r.key.SignBundle(r.repo, carrier)
	for name, publish := range map[string]func(testkit.Image){
		"unsigned":             func(i testkit.Image) { r.repo.AttachStatement(i, scanType) },
		"only the image":       func(i testkit.Image) { r.repo.AttachStatement(i, scanType); r.key.Sign(r.repo, i) },
		"signed by a stranger": func(i testkit.Image) { testkit.NewCosignKey().Sign(r.repo, r.repo.AttachStatement(i, scanType)) },
		"only attested":        func(i testkit.Image) { r.key.Attest(r.repo, r.repo.AttachStatement(i, scanType), scanType, "{}") },
		"of another type":      func(i testkit.Image) { r.key.Sign(r.repo, r.repo.AttachStatement(i, scanType+"2")) },
		"about another image": func(i testkit.Image) {
			r.key.Sign(r.repo, r.repo.Attach(i, carrier.Layer.MediaType, r.repo.PlainStatement(other, scanType)))
		},
	} {
		image := r.repo.PushImage("")
		publish(image)
		if got := r.manifest(image); got.status != http.StatusForbidden {
			t.Errorf("%s: %d %s", name, got.status, got.body)
		}
	}
	r.pull("v1", good)
	archive := r.export(selecting(":v1"))

	r.rules(r.signedRule())
	r.key.Sign(r.repo, r.repo.AttachStatement(other, testkit.SigningPredicate))
	r.manifest(other).denied("no signature")

	r.rules(r.scanRule())
	r.goInside()
	r.imports(archive)
	r.pull("v1", good)
	r.listsReferrers(good, "", carrier)
}

const envelopeType = "application/vnd.dsse.envelope.v1+json"

func (r *rig) newestScanRule() trust.Rule {
	rule := r.signedRule()
	rule.Require = testkit.Must(trust.NewestAttestation(rule.Require.(trust.Signer), scanType, "predicate.clean", "timestamp(predicate.at)"))
	return rule
}

func scanOf(image testkit.Image, year int, clean bool) []byte {
	return testkit.Statement(image.Digest, scanType, fmt.Sprintf(`{"at":"%d-01-01T00:00:00Z","clean":%t}`, year, clean))
}

func TestTheNewestScanIsLookedForEverywhere(t *testing.T) {
	r := newRig(t)
	image := r.repo.PushImage("v1")
	r.repo.AddToTag(image, "att",
		r.repo.PushBlob(envelopeType, r.key.Envelope(scanOf(image, 2021, true))),
		r.repo.PushBlob(envelopeType, r.key.Envelope(scanOf(image, 2020, false))),
		r.repo.PushBlob(envelopeType, testkit.NewCosignKey().Envelope(scanOf(image, 2030, false))))
	newest := r.repo.Attach(image, testkit.BundleType, r.repo.PushBlob(testkit.BundleType, r.key.Bundle(scanOf(image, 2022, false))))
	r.rules(r.newestScanRule())
	for _, hidden := range []string{"/referrers/", newest.Digest.String(), newest.Layer.Digest.String()} {
		r.emptyCache()
		r.registry.SetFault(func(w http.ResponseWriter, request *http.Request, next http.Handler) {
			isFallbackTag := hidden == "/referrers/" && strings.HasSuffix(request.URL.Path, image.Digest.Encoded())
			if strings.Contains(request.URL.Path, hidden) || isFallbackTag {
				w.Header().Set("Retry-After", "0")
				w.WriteHeader(http.StatusProxyAuthRequired) // an outage that is not retried
			} else {
				next.ServeHTTP(w, request)
			}
		})
		for range 2 { // the second time, a part is stored
			r.tag("v1").is(502, "the newest is not known")
		}
	}
	r.emptyCache()
	r.registry.SetFault(testkit.Fail(newest.Digest.String(), http.StatusNotFound))
	r.tag("v1").is(502, "is listed, and missing")
	r.registry.SetFault(nil)
	r.becomes(403, "manifests/v1").denied("newest statement is from 2022")

	r.repo.AddToTag(image, "att", r.repo.PushBlob(envelopeType, r.key.Envelope(scanOf(image, 2023, true))))
	r.reload()
	r.becomes(200, "manifests/v1")
	r.registry.SetFault(testkit.Fail("/", 503))
	r.believeNothing()
	r.tag("v1").serves(image.Digest)
}

func TestAPlatformsScanDoesNotOutweighAFailedOneOfTheIndex(t *testing.T) {
	r := newRig(t)
	r.rules(checkingChildren(r.newestScanRule()))
	for _, year := range []int{2020, 2021, 2022} {
		image := r.repo.PushImage("")
		r.repo.AddToTag(image, "att", r.repo.PushBlob(envelopeType, r.key.Envelope(scanOf(image, year, true))))
		unscanned, failed := r.repo.PushIndex("", image, image), r.repo.PushIndex("", image)
		r.repo.AddToTag(failed, "att", r.repo.PushBlob(envelopeType, r.key.Envelope(scanOf(failed, 2021, false))))
		r.manifest(unscanned).serves(unscanned.Digest)
		r.manifest(failed).denied("newest statement is from 2021")
	}
}

func TestAThousandOfEachVerifyPassThroughAndCrossTheGap(t *testing.T) {
	r := newRig(t)
	image := r.repo.PushImage("v1")
	payload := testkit.CosignPayload(image.Digest, rigApp, nil)
	signatures := []ocispec.Descriptor{r.key.Layer(r.repo, payload)}
	var scans []ocispec.Descriptor
	for n := range 1000 {
		stranger := signatures[0]
		stranger.Annotations = map[string]string{"dev.cosignproject.cosign/signature": testkit.NewCosignKey().Signature(payload)}
		signatures = append(signatures, stranger)
		scans = append(scans, r.repo.PushBlob(envelopeType, r.key.Envelope(scanOf(image, 3000-n, n == 0))))
	}
	sig, att := r.repo.AddToTag(image, "sig", signatures...), r.repo.AddToTag(image, "att", scans...)
	rule := r.signedRule()
	rule.Require = testkit.Must(trust.All(rule.Require, r.newestScanRule().Require))
	r.options.Timeout = time.Hour
	r.rules(rule)
	archive := r.export(selecting(":v1"))
	for _, inside := range []bool{false, true} {
		if inside {
			r.goInside()
			r.imports(archive)
		}
		r.pull("v1", image)
		r.pull(testkit.CosignTag(image, "sig"), sig)
		r.pull(testkit.CosignTag(image, "att"), att)
	}
}

func TestSignaturesPassThroughFromTheSignersRepository(t *testing.T) {
	r := newRig(t)
	const path = "/v2/" + rigHost + "/signatures/"
	elsewhere := r.registry.Repository("signatures")
	options := cosign.Options{Keys: []crypto.PublicKey{r.key.Public()}, Repository: rigHost + "/signatures"}
	rule := ruleRequiring(testkit.Must(cosign.New(options)))
	rule.Images = imagesNamed(rigApp)
	r.rules(rule)
	image, refused := r.repo.PushImage("v1"), r.repo.PushImage("v2")
	signature, bundle := r.key.Sign(elsewhere, image), r.key.SignBundle(elsewhere, image)
	testkit.NewCosignKey().Sign(elsewhere, refused)
	stowaway := elsewhere.PushImage(testkit.CosignTag(image, "att"))
	archive := r.export(selecting(":v1"))
	r.tag("v2").denied()
	r.get(path + "manifests/" + testkit.CosignTag(refused, "sig")).denied()
	r.get(path + "manifests/" + testkit.CosignTag(image, "att")).denied()
	r.get(path + "blobs/" + stowaway.Layer.Digest.String()).fails()
	r.get(path + "tags/list").denied()

	for _, inside := range []bool{false, true} {
		if inside {
			r.goInside()
			r.imports(archive)
		}
		r.restart()
		r.get(path + "manifests/" + testkit.CosignTag(image, "sig")).serves(signature.Digest)
		r.get(path + "blobs/" + signature.Layer.Digest.String()).serves(signature.Layer.Digest)
		r.get(path+"referrers/"+image.Digest.String()).is(200, bundle.Digest.String())
	}
	for _, denied := range []string{rigApp + "@" + image.Digest.String(), rigHost + "/signatures"} {
		r.rules(trust.Rule{Images: imagesNamed(denied), Deny: "secret reason"}, rule)
		got := r.get(path + "manifests/" + testkit.CosignTag(image, "sig")).denied()
		if strings.Contains(string(got.body), rigApp) {
			t.Errorf("the refusal quotes another repository: %s", got.body)
		}
	}
}
