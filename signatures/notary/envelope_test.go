package notary

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"testing"

	"github.com/notaryproject/notation-core-go/signature"
	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sealgate/sealgate/e2e/testkit"
	"github.com/sealgate/sealgate/signatures/internal/sigtest"
)

var envelopeTypes = []string{testkit.JWS, testkit.COSE}

func TestAlgorithms(t *testing.T) {
	ec := func(curve elliptic.Curve) crypto.Signer { return testkit.Must(ecdsa.GenerateKey(curve, rand.Reader)) }
	pss := func(bits int) crypto.Signer { return testkit.Must(rsa.GenerateKey(rand.Reader, bits)) }
	for _, key := range []crypto.Signer{ec(elliptic.P256()), ec(elliptic.P384()), ec(elliptic.P521()), pss(2048), pss(3072), pss(4096)} {
		for _, mediaType := range envelopeTypes {
			envelope := sign(mediaType, ca.IssueFor(key, "signer"))
			sigtest.Expect(t, verify(Options{}, mediaType, envelope), "verified")
			if mediaType == testkit.JWS {
				envelope = edit(envelope, func(f *jwsFile) { f.Payload = "e30" })
			} else {
				envelope = bytes.Replace(envelope, []byte("targetArtifact"), []byte("TargetArtifact"), 1)
			}
			sigtest.Expect(t, verify(Options{}, mediaType, envelope), "rejected: does not verify")
		}
	}
}

func asAuthority(r request) { r.SigningScheme = signature.SigningSchemeX509SigningAuthority }

func TestWhatNoLevelRelaxes(t *testing.T) {
	type descriptor = *ocispec.Descriptor
	attribute := func(key string, critical bool) func(request) {
		return func(r request) {
			r.ExtendedSignedAttributes = []signature.Attribute{{Key: key, Critical: critical, Value: "com.example.hsm"}}
		}
	}
	team := func(name string) func(request) {
		return about(func(d descriptor) { d.Annotations = map[string]string{"team": name, "more": "x"} })
	}
	plain, web, authority := func(request) {}, Options{Annotations: map[string]string{"team": "web"}}, Options{SigningAuthority: certs{ca.Certificate}}
	for _, c := range []struct {
		name    string
		options Options
		adjust  func(request)
		want    string
	}{
		{"another root of the same name", Options{CA: certs{testkit.NewCA("root").Certificate}}, plain, "rejected: not a trusted ca"},
		{"signing authority", authority, asAuthority, "verified"},
		{"signing authority under ca", Options{}, asAuthority, "rejected: not a trusted signingAuthority"},
		{"notary.x509 under signingAuthority", authority, plain, "rejected: not a trusted ca"},
		{"another identity", Options{Identities: []string{testkit.NotaryIdentity + ", CN=other"}}, plain, "rejected: not a trusted identity"},
		{"any identity", Options{Identities: []string{"*"}}, plain, "verified"},
		{"SHA-512", Options{}, about(func(d descriptor) { d.Digest = digest.SHA512.FromBytes(image.Manifest.Raw) }), "verified"},
		{"another image", Options{}, about(func(d descriptor) { d.Digest = digest.FromString("other") }), "rejected: another image"},
		{"another size", Options{}, about(func(d descriptor) { d.Size++ }), "rejected: which it is not"},
		{"signed as a blob", Options{}, about(func(d descriptor) { d.MediaType = "application/octet-stream" }), "rejected: which it is not"},
		{"another payload type", Options{}, func(r request) { r.Payload.ContentType = "application/json" }, "rejected: payload type"},
		{"no target", Options{}, func(r request) { r.Payload.Content = []byte("{}") }, "rejected: invalid payload"},
		{"metadata", web, team("web"), "verified"},
		{"other metadata", web, team("Web"), "rejected: annotation team"},
		{"no metadata", web, plain, "rejected: missing"},
		{"unknown attribute", Options{}, attribute("com.example.x", false), "verified"},
		{"unknown critical attribute", Options{}, attribute("com.example.x", true), "rejected: critical attribute"},
		{"plugin", Options{}, attribute(pluginAttribute, true), `rejected: plugin "com.example.hsm"`},
	} {
		t.Run(c.name, func(t *testing.T) {
			for _, mediaType := range envelopeTypes {
				for _, c.options.Permissive = range []bool{false, true} {
					sigtest.Expect(t, verify(c.options, mediaType, sign(mediaType, leaf, c.adjust)), c.want)
				}
			}
		})
	}
}

func TestCertificateRules(t *testing.T) {
	under := func(issuer *testkit.Certificate, adjust ...func(cert)) certs {
		return issuer.IssueFor(leaf.Key, "signer", adjust...).Chain
	}
	usage := func(u ...x509.ExtKeyUsage) func(cert) { return func(c cert) { c.ExtKeyUsage = u } }
	extension := func(id int, critical bool, value ...byte) func(cert) {
		return func(c cert) {
			c.ExtraExtensions = []pkix.Extension{{Id: asn1.ObjectIdentifier{2, 5, 29, id}, Critical: critical, Value: value}}
		}
	}
	sha1 := func(c cert) { c.SignatureAlgorithm = x509.ECDSAWithSHA1 }
	middle := ca.Issue("middle", testkit.AsCA, func(c cert) { c.MaxPathLenZero = true })
	full, envelope := under(middle), sign(testkit.JWS, leaf)
	for _, c := range []struct {
		name  string
		chain certs
		want  string
	}{
		{"intermediate", full, "verified"},
		{"self-signed", under(nil), "verified"},
		{"no extended usage", under(ca, usage()), "verified"},
		{"other extensions fail open", under(ca, extension(99, true, 5, 0)), "verified"},
		{"another key", ca.Issue("signer").Chain, "rejected: does not verify"},
		{"no root", full[:2], "rejected: self-signed"},
		{"a gap", certs{full[0], full[2]}, "rejected: not issued by"},
		{"a trusted root appended", append(under(testkit.NewCA("root")), ca.Certificate), "rejected: self-signed"},
		{"too deep", under(middle.Issue("lower", testkit.AsCA)), "rejected: path length"},
		{"issued by a leaf", under(leaf), "rejected: not issued by"},
		{"basicConstraints not critical", under(ca.Issue("middle", testkit.AsCA, extension(19, false, 0x30, 3, 1, 1, 0xff))), "rejected: marked critical"},
		{"the leaf is a CA", under(ca, func(c cert) { c.IsCA = true }), "rejected: ca field"},
		{"keyUsage not critical", under(ca, extension(15, false, 3, 2, 7, 0x80)), "rejected: marked critical"},
		{"keyEncipherment", under(ca, func(c cert) { c.KeyUsage |= x509.KeyUsageKeyEncipherment }), "rejected: KeyEncipherment"},
		{"serverAuth", under(ca, usage(x509.ExtKeyUsageCodeSigning, x509.ExtKeyUsageServerAuth)), "rejected: ServerAuth"},
		{"anyExtendedKeyUsage", under(ca, usage(x509.ExtKeyUsageAny)), "rejected: anyExtendedKeyUsage"},
		{"SHA-1", under(ca, sha1), "rejected: SHA1"},
		{"SHA-1, self-signed", under(nil, sha1), "rejected: SHA-1"},
	} {
		t.Run(c.name, func(t *testing.T) {
			options := Options{CA: c.chain[len(c.chain)-1:], Permissive: true}
			sigtest.Expect(t, verify(options, testkit.JWS, withChain(envelope, c.chain)), c.want)
		})
	}
}

func TestFormat(t *testing.T) {
	for _, mediaType := range envelopeTypes {
		layer := ocispec.Descriptor{MediaType: mediaType}
		claim, err := Format().Read(layer, sign(mediaType, leaf))
		if err != nil || claim.Subjects[0] != image.Manifest.Digest || claim.Identity != leaf.Subject.String() {
			t.Errorf("got %+v, %v", claim, err)
		}
		if _, err := Format().Read(layer, []byte("{}")); err == nil {
			t.Errorf("any JSON passes as %s", mediaType)
		}
	}
}
