package proxy_test

import (
	"net/http"
	"strings"
	"testing"

	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sealgate/sealgate/e2e/testkit"
	"github.com/sealgate/sealgate/trust"
)

// put pushes a manifest through the proxy, whose parts the upstream has already.
func (r *rig) put(reference string, image testkit.Image, header ...string) reply {
	return r.send(http.MethodPut, "manifests/"+reference, image.Raw, append([]string{"Content-Type", image.MediaType}, header...)...)
}

func TestALoginReadsBackWhatItPushedAndNothingElse(t *testing.T) {
	r := newRig(t)
	index := r.repo.PushMultiPlatform("")
	child, other := index.Children[0], r.repo.PushImage("")
	r.pusher().Store(basic("guest:secret"), true)
	team, guest := r.token("team:secret", "pull"), r.token("guest:secret", "pull")
	byDigest := "manifests/" + index.Digest.String()
	r.get(byDigest, team...).denied()

	r.put("v1", index, team...).is(201)
	if warning := r.get(byDigest, team...).serves(index.Digest).header.Get("Warning"); !strings.Contains(warning, "not admitted") {
		t.Errorf("the warning is %q", warning)
	}
	if got := r.get("manifests/v1", team...).denied("Sign it by digest", index.Digest.String()); !strings.Contains(got.line, "by digest") {
		t.Errorf("the status line is %q", got.line)
	}
	r.get(byDigest, guest...).denied()
	r.get("manifests/"+child.Digest.String(), team...).denied()
	r.get("manifests/"+other.Digest.String(), team...).denied()

	r.put(child.Digest.String(), child, team...).is(201)
	r.reload()
	r.get("manifests/"+child.Digest.String(), team...).serves(child.Digest)
	r.blob(child.Layer, team...).fails()
	r.blob(child.Config, team...).fails()

	r.rules(trust.Rule{Images: imagesNamed(rigApp + "@" + index.Digest.String()), Deny: "recalled"}, r.signedRule())
	r.get(byDigest, team...).denied("recalled")
	r.get("manifests/"+child.Digest.String(), team...).denied("recalled")
}

func TestTheAnonymousReadNothingBack(t *testing.T) {
	r := newRig(t)
	image := r.repo.PushImage("")
	r.pusher()
	r.registry.SetFault(nil)
	anonymous := r.token("", "pull,push")
	r.put("v1", image, anonymous...).is(201)
	r.get("manifests/"+image.Digest.String(), anonymous...).denied()
}

func TestASignerReadsTheEvidenceAboutItsPush(t *testing.T) {
	r := newRig(t)
	image, stranger := r.repo.PushImage(""), testkit.NewCosignKey()
	payload := stranger.Layer(r.repo, testkit.CosignPayload(image.Digest, rigApp, nil))
	tag := testkit.CosignTag(image, "sig")
	signature := r.repo.PushManifest(tag, ocispec.Manifest{Layers: []ocispec.Descriptor{payload}})
	bundle := stranger.SignBundle(r.repo, image)
	disguised := r.repo.PushManifest("", ocispec.Manifest{Subject: image.Subject(), Layers: []ocispec.Descriptor{payload, image.Layer}})
	r.pusher().Store(basic("guest:secret"), true)
	team, guest := r.token("team:secret", "pull"), r.token("guest:secret", "pull")
	r.put("v1", image, team...).is(201)

	referrers := "referrers/" + image.Digest.String()
	r.get("manifests/"+tag, team...).serves(signature.Digest)
	r.blob(payload, team...).serves(payload.Digest)
	if listed := r.get(referrers, team...).is(200, bundle.Digest.String()); strings.Contains(string(listed.body), disguised.Digest.String()) {
		t.Error("an image is listed as evidence")
	}
	r.get("manifests/"+bundle.Digest.String(), team...).serves(bundle.Digest)
	r.get("manifests/"+disguised.Digest.String(), team...).denied()
	r.blob(image.Layer, team...).fails()

	withheld := []string{"manifests/" + tag, "blobs/" + payload.Digest.String(), referrers, "manifests/" + bundle.Digest.String()}
	for _, path := range withheld {
		r.get(path, guest...).fails()
	}
	second := r.repo.PushManifest(tag, ocispec.Manifest{Layers: []ocispec.Descriptor{payload, payload}})
	r.get("manifests/"+tag, team...).serves(second.Digest) // or appending would lose a signature

	r.rules(trust.Rule{Images: imagesNamed(rigApp + "@" + image.Digest.String()), Deny: "recalled"}, r.signedRule())
	for _, path := range withheld {
		r.get(path, team...).fails()
	}
}
