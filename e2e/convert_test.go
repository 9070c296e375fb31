//go:build e2e

package e2e

import (
	"encoding/base64"
	"testing"
)

// Debian builds skopeo without sigstoreSigned, so that type cannot be compared here.
func TestConvertedPolicyAgreesWithSkopeo(t *testing.T) {
	w := newWorld(t, "skopeo", "gpg")
	w.gpg("vendor")
	w.gpg("stranger")
	cases := []struct {
		repository, signer string
		admitted           bool
	}{
		{"prod/app", "vendor", true}, {"prod/unsigned", "", false}, {"prod/strange", "stranger", false},
		{"prod/tools", "", true}, {"prod/tools/deep", "", true}, {"prod/toolshed", "", false},
		{"prod/tools/banned", "vendor", false}, {"production", "vendor", false},
		{"both/one", "vendor", false}, {"both/two", "vendor stranger", true},
	}
	for _, c := range cases {
		image := w.registry.Repository(c.repository).PushImage("v1")
		w.registry.Repository(c.repository).PushRaw("other-tag", image.MediaType, image.Raw)
		switch name := upstreamName + "/" + c.repository; c.signer {
		case "vendor stranger":
			w.skopeoSign("vendor", name+":v1")
			w.skopeoSign("stranger", name+":v1")
		case "vendor", "stranger":
			w.skopeoSign(c.signer, name+":v1")
		}
	}
	w.writef("policy.json", `{"default": [{"type": "reject"}], "transports": {"docker": {
		"%[1]s/prod": [{"type": "signedBy", "keyType": "GPGKeys", "keyPath": %[2]q}],
		"%[1]s/prod/tools": [{"type": "insecureAcceptAnything"}],
		"%[1]s/prod/tools/banned": [{"type": "reject"}],
		"%[1]s/both": [
			{"type": "signedBy", "keyType": "GPGKeys", "keyPath": %[2]q, "signedIdentity": {"type": "matchRepository"}},
			{"type": "signedBy", "keyType": "GPGKeys", "keyData": %[3]q, "signedIdentity": {"type": "matchRepository"}}]
	}}}`, upstreamName, w.path("vendor.asc"), base64.StdEncoding.EncodeToString([]byte(w.run("gpg", "--export", "stranger@example.com"))))
	config := w.write("converted/sealgate.yaml", []byte(w.run("sealgate", "convert", "policy.json")))

	for _, c := range cases {
		for _, tag := range []string{"v1", "other-tag"} {
			image := upstreamName + "/" + c.repository + ":" + tag
			bySkopeo, skopeoErr := w.try("skopeo", "--policy", "policy.json", "--registries.d", "registries.d", "copy", "docker://"+image, "dir:"+w.scratch("copy"))
			bySealgate, sealgateErr := w.try("sealgate", "verify", "--config", config, image)
			if (skopeoErr == nil) != (sealgateErr == nil) || tag == "v1" && (sealgateErr == nil) != c.admitted {
				t.Errorf("%s: want admitted=%v from both\nskopeo: %s\nsealgate: %s", image, c.admitted, bySkopeo, bySealgate)
			}
		}
	}
}
