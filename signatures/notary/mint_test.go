package notary

import (
	"crypto/x509"
	"encoding/asn1"
	"encoding/base64"
	"encoding/json"
	"time"

	"github.com/notaryproject/notation-core-go/signature"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sealgate/sealgate/e2e/testkit"
	"github.com/sealgate/sealgate/signatures"
	"github.com/sealgate/sealgate/signatures/internal/sigtest"
)

type (
	cert    = *x509.Certificate
	certs   = []cert
	request = *signature.SignRequest
)

var (
	image = sigtest.NewImage("app")
	ca    = testkit.NewCA("root")
	leaf  = ca.Issue("signer")
)

func hours(n int) time.Time {
	return time.Now().Add(time.Duration(n) * time.Hour).Truncate(time.Second)
}

func about(adjust func(*ocispec.Descriptor)) func(request) {
	return func(r request) {
		target := image.Manifest.Descriptor()
		adjust(&target)
		r.Payload.Content = testkit.JSON(map[string]any{"targetArtifact": target})
	}
}

// sign returns an envelope that was signed ten hours ago.
func sign(mediaType string, by *testkit.Certificate, adjust ...func(request)) []byte {
	r := &signature.SignRequest{
		Payload: signature.Payload{ContentType: payloadType}, Signer: testkit.Must(signature.NewLocalSigner(by.Chain, by.Key)),
		SigningTime: hours(-10), SigningScheme: signature.SigningSchemeX509,
	}
	about(func(*ocispec.Descriptor) {})(r)
	for _, change := range adjust {
		change(r)
	}
	return testkit.Must(testkit.Must(signature.NewEnvelope(mediaType)).Sign(r))
}

type jwsFile struct {
	Payload   string         `json:"payload"`
	Protected string         `json:"protected"`
	Header    map[string]any `json:"header"`
	Signature string         `json:"signature"`
}

func edit(envelope []byte, change func(*jwsFile)) []byte {
	var file jwsFile
	testkit.Check(json.Unmarshal(envelope, &file))
	change(&file)
	return testkit.JSON(file)
}

// withChain replaces the chain, which is not signed, by one that notation-core-go might not sign with.
func withChain(envelope []byte, chain certs) []byte {
	var encoded [][]byte
	for _, c := range chain {
		encoded = append(encoded, c.Raw)
	}
	return edit(envelope, func(f *jwsFile) { f.Header["x5c"] = encoded })
}

// stamped adds a timestamp over content, or over the envelope's signature if that is nil.
func stamped(envelope []byte, tsa *testkit.Certificate, at time.Time, content []byte) []byte {
	return edit(envelope, func(f *jwsFile) {
		if content == nil {
			content = testkit.Must(base64.RawURLEncoding.DecodeString(f.Signature))
		}
		var response struct{ Status, Token asn1.RawValue }
		testkit.Must(asn1.Unmarshal(sigtest.Timestamp(tsa.Certificate, tsa.Key, content, at), &response))
		f.Header["io.cncf.notary.timestampSignature"] = response.Token.FullBytes
	})
}

// newVerifier trusts ca and the test identity unless the options say otherwise.
func newVerifier(options Options) signatures.Verifier {
	if options.CA == nil && options.SigningAuthority == nil {
		options.CA = certs{ca.Certificate}
	}
	if options.Identities == nil {
		options.Identities = []string{testkit.NotaryIdentity}
	}
	return testkit.Must(New(options))
}

func verify(options Options, mediaType string, envelope []byte) []signatures.Finding {
	source := sigtest.NewSource()
	source.AddReferrer(ocispec.Manifest{ArtifactType: artifactType, Layers: []ocispec.Descriptor{source.AddBlob(mediaType, envelope)}})
	return sigtest.Verify(newVerifier(options), source, image)
}
