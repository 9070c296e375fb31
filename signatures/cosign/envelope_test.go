package cosign

import (
	"bytes"
	"crypto"
	"strings"
	"testing"

	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sealgate/sealgate/e2e/testkit"
	"github.com/sealgate/sealgate/signatures"
	"github.com/sealgate/sealgate/signatures/internal/sigtest"
)

func acceptAny([]byte) error { return nil }

func TestAFurtherSignatureHidesNoStatement(t *testing.T) {
	stranger, statement := testkit.NewCosignKey().PrivateKey, payloadFor(attTag, image.Manifest.Digest, nil)
	for name, c := range map[string]struct {
		form   form
		key    crypto.Signer
		before int // other signatures
		want   string
		unread bool
	}{
		"an envelope":           {attTag, key, 1, "verified", false},
		"at the limit":          {attTag, key, maxEnvelopeSignatures - 1, "verified", false},
		"over the limit":        {attTag, key, maxEnvelopeSignatures, "rejected: over the limit", true},
		"a stranger's envelope": {attTag, stranger, 1, "rejected: another key", false},
		"a bundle":              {inBundle, key, 1, "rejected: must have one", true},
		"a stranger's bundle":   {inBundle, stranger, 1, "rejected: another key", false},
	} {
		t.Run(name, func(t *testing.T) {
			s, d := sigtest.NewSource(), signPayload(c.form, c.key, statement)
			const list = `"signatures":[`
			content := bytes.Replace(d.content(), []byte(list), []byte(list+strings.Repeat(`{"sig":"AAAA"},`, c.before)), 1)
			s.AddManifest(tag(image.Manifest.Digest, "att"), holding("", s.AddBlob(d.layer(s).MediaType, content)))
			if finding := sigtest.Expect(t, attestations(byKey, s, acceptAny), c.want); (finding.Err != nil) != c.unread {
				t.Errorf("%+v counts as unread: %t", finding, !c.unread)
			}
		})
	}
}

func TestWhatIsAskedOfImagesIsNotAskedOfACarrier(t *testing.T) {
	options := byKey
	options.Annotations, options.Identity = map[string]string{"env": "prod"}, &signatures.Identity{Type: "matchRepository"}
	for signer, want := range map[crypto.Signer]string{key: "verified", fixedKey("stranger"): "rejected: signer signed"} {
		s := sigtest.NewSource()
		carrier := holding(statementMediaType, s.AddBlob(statementMediaType, payloadFor(attTag, image.Manifest.Digest, nil)))
		carrier.Subject = &ocispec.Descriptor{Digest: image.Manifest.Digest}
		d := s.AddManifest("carrier", carrier).Digest
		s.AddReferrer(carrier)
		s.AddManifest(tag(d, "sig"), holding("", signPayload(sigTag, signer, payloadFor(sigTag, d, nil)).layer(s)))
		sigtest.Expect(t, attestations(options, s, acceptAny), want)
	}
}
