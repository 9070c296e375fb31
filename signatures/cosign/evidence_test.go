package cosign

import (
	"bytes"
	"context"
	"testing"

	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sealgate/sealgate/e2e/testkit"
	"github.com/sealgate/sealgate/signatures/internal/sigtest"
)

func TestMalformedEvidence(t *testing.T) {
	for _, c := range []struct {
		form               form
		inPayload          bool
		old, changed, want string
	}{
		{sigTag, true, "cosign container", "atomic container", "critical.type"},
		{attTag, false, "in-toto+json", "other+json", "not an in-toto statement"},
		{attTag, false, `"signatures":[`, `"signatures":[],"others":[`, "no signature"},
		{inBundle, false, "v0.3", "v0.4", "not yet supported"},
		{inBundle, false, `"publicKey":{"hint":"test"}`, ``, "verification material"},
		{inBundle, false, `"publicKey":{"hint":"test"}`, `"certificate":{"rawBytes":"AA=="}`, "malformed certificate"},
		{inBundle, true, `"predicateType"`, `"predicateType":"x","predicateType"`, "repeated"},
		{inBundle, true, `"predicateType"`, `"predicate_type"`, ""},
		{inBundle, true, `"predicateType"`, `"predicate_type":"` + signingPredicate + `","predicateType"`, "both"},
		{inBundle, true, `"predicateType"`, `"predicate_type":null,"predicateType"`, "both"},
		{inBundle, true, "Statement/v1", "Other/v1", "_type"},
		{inBundle, true, `"sha256"`, `"sha1"`, "no subject"},
	} {
		d := sign(c.form, key)
		change := func(b []byte) []byte { return bytes.Replace(b, []byte(c.old), []byte(c.changed), 1) }
		content := change(d.content())
		if c.inPayload {
			d.payload = change(d.payload)
			content = d.content()
		}
		_, err := Format().Read(d.layer(sigtest.NewSource()), content)
		sigtest.ExpectError(t, err, c.want)
	}
}

func TestFormat(t *testing.T) {
	for f, predicateType := range map[form]string{sigTag: "", inBundle: "", attTag: provenance} {
		d := signWith(f, sigstore.issue(nil))
		claim, err := Format().Read(d.layer(sigtest.NewSource()), d.content())
		if err != nil || claim.Subjects[0] != image.Manifest.Digest || claim.PredicateType != predicateType || claim.Identity != workflow || claim.Issuer != issuer {
			t.Errorf("%s: got %+v, %v", f, claim, err)
		}
	}
}

func FuzzEvidence(f *testing.F) {
	const prefix = "dev.sigstore.cosign/"
	for _, c := range entryKinds {
		d := sign(c.form, key)
		d.entry = sigstore.log(c.kind, d, signedAt)
		layer := d.layer(sigtest.NewSource())
		f.Add(layer.MediaType, d.content(), layer.Annotations["dev.cosignproject.cosign/signature"], layer.Annotations[prefix+"bundle"], "")
	}
	v := testkit.Must(New(Options{Keys: byKey.Keys, RequireLog: true, TrustedRoot: sigstore.root()})).(*verifier)
	used := testkit.Must(schemesOf(key.Public()))[0]
	material := testkit.Must(v.trustedMaterial(context.Background()))
	f.Fuzz(func(t *testing.T, mediaType string, content []byte, signature, promise, certificate string) {
		e, err := readEvidence(ocispec.Descriptor{MediaType: mediaType, Annotations: map[string]string{
			"dev.cosignproject.cosign/signature": signature, prefix + "bundle": promise, prefix + "certificate": certificate,
		}}, content)
		if err != nil {
			return
		}
		_, _ = e.signingTimes(material, used, true) // anyone with a certificate gets this far
		if _, err := v.authority.authenticate(t.Context(), v, e); len(e.subjects) == 0 || err == nil && e.claimsAbout(image.Manifest) == nil {
			t.Fatalf("got the subjects %v and %v", e.subjects, err)
		}
	})
}
