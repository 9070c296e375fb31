package cnab

import (
	"bytes"
	"encoding/base64"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"

	"github.com/ProtonMail/go-crypto/openpgp/clearsign"
	"github.com/ProtonMail/go-crypto/openpgp/packet"
	"pgregory.net/rapid"

	"github.com/sealgate/sealgate/e2e/testkit"
	"github.com/sealgate/sealgate/signatures/internal/sigtest"
)

func signatureOf(file []byte) []byte {
	block, _ := clearsign.Decode(file)
	return testkit.Must(io.ReadAll(block.ArmoredSignature.Body))
}

// respelled adds an unhashed subpacket, which leaves a version 4 signature valid.
func respelled(signature []byte) []byte {
	p := testkit.Must(packet.NewOpaqueReader(bytes.NewReader(signature)).Next())
	at := 6 + int(p.Contents[4])<<8 + int(p.Contents[5])
	p.Contents[at+1] += 3
	p.Contents = slices.Insert(p.Contents, at+2, 2, 101, 0)
	var out bytes.Buffer
	testkit.Check(p.Serialize(&out))
	return out.Bytes()
}

func TestRetractions(t *testing.T) {
	const retracted, invalid = "rejected: is retracted", "rejected: admits nothing"
	file := packager.ClearSign(petstore)
	signature := func(packets []byte) string {
		return fmt.Sprintf(`"signature":"%s\n=AAAA"`, base64.StdEncoding.EncodeToString(packets))
	}
	own := signature(signatureOf(file))
	another := signature(signatureOf(packager.ClearSign(testkit.CNABBundle("petstore", "2.3.1"))))
	for members, want := range map[string]string{
		`"reason":"a licence"`:         "rejected: is retracted: a licence",
		`"version":"2.3.1"`:            retracted,
		`"version":"v2.3.1+insecure"`:  retracted,
		`"version":"2.3.10"`:           "verified",
		`"version":"2.3.1-rc.1"`:       "verified",
		`"version":"<=2.3.1"`:          retracted,
		`"version":"<2.3.1"`:           "verified",
		`"version":"1.x || >=2.3 <3"`:  retracted,
		`"version":"2.0.0 - 2.3.0"`:    "verified",
		`"version":"2.3"`:              retracted,
		`"version":"2.2"`:              "verified",
		`"version":"2.3.1",` + own:     retracted,
		`"version":"2.3.1",` + another: "verified",
		`"version":"2.3.1",` + signature(respelled(signatureOf(file))): retracted,
		`"version":"2.3.1","signature":"?"`:                            invalid,
		`"version":"<3",` + own:                                        invalid,
		own:                                                            invalid,
		`"version":"<=soon"`:                                           invalid,
		`"version":2`:                                                  invalid,
		`"bundle":"toystore"`:                                          invalid,
	} {
		t.Run(fmt.Sprintf("%.40s", members), func(t *testing.T) {
			list := packager.ClearSign([]byte(`[{"bundle":"toystore"},{"bundle":"petstore",` + members + `}]`))
			sigtest.Expect(t, verify(Options{Bundles: files(file), Retractions: files(list)}), want)
		})
	}
}

func TestListsAndConsent(t *testing.T) {
	signed := func(text string) []byte { return packager.ClearSign([]byte(text)) }
	all := signed(`[{"bundle":"petstore"}]`)
	for _, c := range []struct {
		lists         []Document
		consent, want string
	}{
		{files(signed(`[]`)), "", "verified"},
		{files(signed(`[]`), all), "", "rejected: is retracted"},
		{files(all), "petstore@2.3.1", "verified: allowed by allowRetracted"},
		{files(all), "petstore@2.3.0", "rejected: is retracted"},
		{files(signed(`null`)), "", "rejected: admits nothing"},
		{files(signed(`[{"version":"2.3.1"}]`)), "", "rejected: admits nothing"},
		{files([]byte(`[]`), signed(`[]`)), "petstore@2.3.1", "rejected: admits nothing"},
		{files(testkit.NewPGPKey("stranger").ClearSign([]byte(`[]`))), "", "rejected: admits nothing"},
	} {
		sigtest.Expect(t, verify(Options{Bundles: files(packager.ClearSign(petstore)), Retractions: c.lists, AllowRetracted: strings.Fields(c.consent)}), c.want)
	}
}

func TestRangesIncludePreReleases(t *testing.T) {
	sigtest.FixSeed(t)
	rapid.Check(t, func(t *rapid.T) {
		releases := rapid.StringMatching(`[0-2]\.[0-2]\.[0-2]`) // so that text order is version order
		bound, release := releases.Draw(t, "bound"), releases.Draw(t, "release")
		version := release + rapid.SampledFrom([]string{"", "-rc.1", "+build", "-0+build"}).Draw(t, "suffix")
		r := testkit.Must(parseRetractions(fmt.Appendf(nil, `[{"bundle":"a","version":"<=%s"}]`, bound)))[0]
		if r.covers(&bundle{name: "a", version: version}, nil) != (release <= bound) {
			t.Fatal("wrong side of the bound")
		}
		if !r.covers(&bundle{name: "a", version: "nightly"}, nil) {
			t.Fatal("a version that cannot be compared counts as safe")
		}
	})
}

func FuzzRetractions(f *testing.F) {
	file := packager.ClearSign(petstore)
	keyring := newVerifier(Options{}).(*verifier).keyring
	b := testkit.Must(readBundle(Document{Content: file}, keyring))
	f.Add([]byte(`[{"bundle":"petstore","version":">=1.0.0-0 <3 || 4.x","reason":"r"}]`))
	f.Add(fmt.Appendf(nil, `[{"bundle":"petstore","version":"2.3.1","signature":%s}]`, testkit.JSON(signatureOf(file))))
	f.Fuzz(func(t *testing.T, text []byte) {
		retractions, _ := parseRetractions(text) // none on an error
		for _, r := range retractions {
			if covered := r.covers(b, keyring); covered && r.bundle != b.name || !covered && r.bundle == b.name && r.version == "" {
				t.Fatalf("%+v: covered is %v", r, covered)
			}
		}
	})
}
