package cnab

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp"
	"github.com/ProtonMail/go-crypto/openpgp/armor"
	"github.com/ProtonMail/go-crypto/openpgp/packet"
	"github.com/opencontainers/go-digest"

	"github.com/sealgate/sealgate/e2e/testkit"
	"github.com/sealgate/sealgate/signatures"
	"github.com/sealgate/sealgate/signatures/internal/sigtest"
)

var (
	image    = sigtest.NewImage("app")
	packager = testkit.NewPGPKey("packager")
	petstore = testkit.CNABBundle("petstore", "2.3.1", image.Manifest.Digest)
)

func files(contents ...[]byte) (documents []Document) {
	for i, content := range contents {
		documents = append(documents, Document{Name: fmt.Sprint("file", i), Content: content})
	}
	return documents
}

func newVerifier(options Options) signatures.Verifier {
	if options.Keyrings == nil {
		options.Keyrings = [][]byte{packager.Armored()}
	}
	return testkit.Must(New(options))
}

func verify(options Options) []signatures.Finding {
	return sigtest.Verify(newVerifier(options), sigtest.NewSource(), image)
}

// bundleTexts have OWN for the image's digest and OTHER for another.
var bundleTexts = map[string]string{
	`"invocationImages":[{"digest":OWN}],"images":[]`:                        "verified",
	`"invocationImages":[{"digest":OTHER}],"images":[{"digest":OWN}]`:        "verified",
	`"images":{"web":{"contentDigest":OWN},"vm":{"contentDigest":"md5:00"}}`: "verified",
	`"images":[{"digest":OWN,"contentDigest":OWN}]`:                          "verified",
	`"images":[{"digest":OTHER,"image":OWN}],"custom":{"digest":OWN}`:        "absent",
	`"Images":[{"digest":OWN}]`:                                              "absent",
	`"invocationImages":[{"digest":OWN}],"images":{"web":{"image":"web:1"}}`: "absent: no digest",
	`"images":[{"digest":OWN},{"digest":"sha256:00"}]`:                       "absent: length",
	`"images":[{"digest":OWN,"contentDigest":OTHER}]`:                        "absent: two different digests",
	`"images":[],"images":[{"digest":OWN}]`:                                  "absent: repeated",
	`"images":{"web":{"contentDigest":OTHER},"web":{"contentDigest":OWN}}`:   "absent: invalid bundle",
	`"invocationImages":[{"digest":OWN}],"images":"none"`:                    "absent: not a JSON object",
}

func bundleText(members string) []byte {
	quoted := func(d digest.Digest) string { return fmt.Sprintf("%q", d) }
	return []byte(`{"name":"a","version":"1.0",` + strings.NewReplacer("OWN", quoted(image.Manifest.Digest), "OTHER", quoted(digest.FromString("other"))).Replace(members) + "}")
}

func TestBundleTexts(t *testing.T) {
	for members, want := range bundleTexts {
		t.Run(members, func(t *testing.T) {
			sigtest.Expect(t, verify(Options{Bundles: files(packager.ClearSign(bundleText(members)))}), want)
		})
	}
}

func TestBundleFiles(t *testing.T) {
	good := packager.ClearSign(petstore)
	empty := func(name, version string) []byte { return packager.ClearSign(testkit.CNABBundle(name, version)) }
	stranger := testkit.NewPGPKey("stranger")
	for _, c := range []struct {
		name    string
		bundles []Document
		want    string
	}{
		{"unsigned", files(petstore), "absent: not a clear-signed"},
		{"a stranger's", files(stranger.ClearSign(petstore)), "absent: not in the keyring"},
		{"altered", files(bytes.Replace(good, []byte("2.3.1"), []byte("2.3.2"), 1)), "absent: does not match"},
		{"listed outside the signed text", files(slices.Concat(petstore, []byte("\n"), empty("petstore", "2.3.1"), petstore)), "absent"},
		{"no version", files(packager.ClearSign(testkit.CNABBundle("petstore", "", image.Manifest.Digest))), "absent: no version"},
		{"beside a bad one", files(petstore, good), "verified"},
		{"twice, in other layouts", files(good, packager.ClearSign(bytes.ReplaceAll(petstore, []byte("\n"), nil))), "verified"},
		{"other releases", files(good, empty("petstore", "2.3.1-rc.1"), empty("toystore", "2.3.1")), "verified"},
		{"a rival", files(good, empty("petstore", "2.3.1")), "rejected: same name and version"},
		{"a rival with build metadata", files(empty("petstore", "2.3.1+1"), good), "rejected: same name and version"},
		{"a stranger cannot rival", files(good, stranger.ClearSign(testkit.CNABBundle("petstore", "2.3.1"))), "verified"},
	} {
		t.Run(c.name, func(t *testing.T) { sigtest.Expect(t, verify(Options{Bundles: c.bundles}), c.want) })
	}
}

func TestARevokedKeyWarnsAndRefuses(t *testing.T) {
	key := testkit.NewPGPKey("packager")
	bundles := files(key.ClearSign(petstore))
	testkit.Check(key.RevokeKey(packet.KeyCompromised, "", nil))
	v := newVerifier(Options{Keyrings: [][]byte{key.Armored()}, Bundles: bundles})
	sigtest.Expect(t, sigtest.Verify(v, sigtest.NewSource(), image), "absent: revoked")
	if warnings := v.Facts().Warnings; len(warnings) != 2 {
		t.Errorf("want a warning each for key and bundle, got %q", warnings)
	}
}

// attest signs with the given key or subkey. The comment always claims to be the internal attestation.
func attest(key *testkit.PGPKey, id uint64, text []byte) []byte {
	var out bytes.Buffer
	w := testkit.Must(armor.Encode(&out, openpgp.SignatureType, map[string]string{"Comment": "internal"}))
	testkit.Check(openpgp.DetachSign(w, key.Entity, bytes.NewReader(text), &packet.Config{SigningKeyId: id, SigLifetimeSecs: 3600}))
	testkit.Check(w.Close())
	return out.Bytes()
}

func TestAttestations(t *testing.T) {
	type list = [][]byte
	qa := testkit.NewPGPKey("qa")
	party := func(name string) (Attestation, uint64) {
		testkit.Check(qa.AddSigningSubkey(qa.Config))
		subkey := qa.Subkeys[len(qa.Subkeys)-1].PublicKey
		return Attestation{name, list{qa.Armored()}, fmt.Sprintf("% x", subkey.Fingerprint)}, subkey.KeyId
	}
	partner, partnerID := party("partner")
	internal, internalID := party("internal")
	one, both := []Attestation{internal}, []Attestation{internal, partner}
	file, text := packager.ClearSign(petstore), append(slices.Clone(petstore), '\n')
	windows := func(b []byte) []byte { return bytes.ReplaceAll(b, []byte("\n"), []byte("\r\n")) }
	good := attest(qa, internalID, text)
	for _, c := range []struct {
		name     string
		required []Attestation
		file     []byte
		detached list
		want     string
	}{
		{"among others", one, file, list{[]byte("junk"), attest(qa, partnerID, text), good}, "verified"},
		{"both", both, file, list{attest(qa, partnerID, text), good}, "verified"},
		{"any key of the keyring", []Attestation{{"qa", list{qa.Armored()}, ""}}, file, list{good}, "verified"},
		{"converted to CRLF since", one, windows(file), list{good}, "verified"},
		{"CRLF but for the last line", one, bytes.Replace(file, petstore, windows(petstore), 1), list{attest(qa, internalID, append(windows(petstore), '\n'))}, "verified"},
		{"none", one, file, nil, "rejected: lacks the attestation internal"},
		{"one of two", both, file, list{good, good}, "rejected: lacks the attestation partner"},
		{"a sibling subkey", one, file, list{attest(qa, partnerID, text)}, "rejected: not by"},
		{"the primary key", one, file, list{attest(qa, qa.PrimaryKey.KeyId, text)}, "rejected: not by"},
		{"the packager", one, file, list{attest(packager, 0, text)}, "rejected: not in the keyring"},
		{"over the whole file", one, file, list{attest(qa, internalID, file)}, "rejected: does not match"},
	} {
		t.Run(c.name, func(t *testing.T) {
			f := sigtest.Expect(t, verify(Options{Attestations: c.required, Bundles: []Document{{"file", c.file, c.detached}}}), c.want)
			if c.want == "verified" && (f.Expires.IsZero() || time.Until(f.Expires) > time.Hour) {
				t.Errorf("the verdict outlives the attestation: %v", f.Expires)
			}
		})
	}
}

func TestNewRefuses(t *testing.T) {
	keys := [][]byte{packager.Armored()}
	for want, options := range map[string]Options{
		"keyring":          {},
		"not name@version": {Keyrings: keys, AllowRetracted: []string{"petstore"}},
		"no signing key":   {Keyrings: keys, Attestations: []Attestation{{"qa", keys, packager.PrimaryKey.KeyIdString()}}},
	} {
		_, err := New(options)
		sigtest.ExpectError(t, err, want)
	}
}

func FuzzBundle(f *testing.F) {
	for members := range bundleTexts {
		f.Add(bundleText(members))
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		_, _ = canonicalDigest(text) // reads unsigned blobs too, so it must not panic
		if b, err := parseBundle(text); err == nil && (b.name == "" || !sameVersion(b.version, b.version) || slices.Contains(b.images, "")) {
			t.Fatalf("got %+v", b)
		}
	})
}
