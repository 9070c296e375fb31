package config_test

import (
	"bytes"
	"crypto/x509"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/santhosh-tekuri/jsonschema/v6"
	"golang.org/x/text/encoding/unicode"
	"gopkg.in/yaml.v3"

	"github.com/sealgate/sealgate/config"
	"github.com/sealgate/sealgate/e2e/testkit"
)

// folder is a configuration's folder.
type folder string

func (f folder) path(name string) string { return filepath.Join(string(f), name) }

func (f folder) write(name string, content []byte) string {
	testkit.Check(os.MkdirAll(filepath.Dir(f.path(name)), 0o755))
	testkit.Check(os.WriteFile(f.path(name), content, 0o644))
	return f.path(name)
}

func (f folder) load(text string) (*config.Config, error) {
	return (&config.Loader{Path: f.write("sealgate.yaml", []byte(text)), CacheDir: f.path("cache")}).Load()
}

var (
	release = testkit.NewCosignKey()
	root    = testkit.NewCA("root")
	gpg     = testkit.NewPGPKey("vendor")
)

func material() map[string][]byte {
	return map[string][]byte{"release.pub": release.PEM(), "root.crt": root.PEM(), "gpg.asc": gpg.Armored(), "password": []byte("s3cret\n"),
		"app.cnab": gpg.ClearSign(testkit.CNABBundle("app", "1.0.0"))}
}

func newFolder(t *testing.T) folder {
	f := folder(t.TempDir())
	for name, content := range material() {
		f.write(name, content)
	}
	return f
}

const sample = `version: 1
upstreams:
  - name: a.io
    auth: {username: robot, passwordFile: password}
signers:
  release:
    cosign: {key: release.pub}
  pki:
    notary: {ca: [root.crt], identities: ["*"]}
  vendor:
    simpleSigning: {keyring: gpg.asc}
  packager:
    cnab: {keyring: gpg.asc, bundles: [app.cnab]}
rules:
  - images: [a.io/old]
    deny: déménagé
  - images: [a.io/**]
    require: {any: [release, pki, vendor, packager]}
`

func TestMistakesAreNamedWithTheirLine(t *testing.T) {
	f := newFolder(t)
	f.write("private.key", root.KeyPEM())
	const anyOf = "{any: [release, pki, vendor, packager]}"
	for _, c := range []struct{ right, wrong, want string }{
		{"require:", "requires:", `:18: unknown key "requires" in an item of rules; did you mean "require"?`},
		{"[release, pki", "[relase, pki", `:18: unknown signer "relase"; did you mean "release"?`},
		{"  pki:", "  release:", `:8: "release" is repeated; it is first given on line 6`},
		{"release.pub", "missing.pub", ":7: open " + f.path("missing.pub")},
		{"release.pub", "private.key", ":7: private.key is not a public key: it holds a private key"},
		{"release.pub", "'awskms:///alias/release'", ":7: awskms:///alias/release is not a file, and Sealgate fetches no keys; save the public key with"},
		{"release.pub", "'https://a.io/cosign.pub'", "download the public key"},
		{`["*"]`, `["arn:aws:signer:us-east-1:111122223333:/signing-profiles/a"]`, "in signingAuthority, not in ca"},
		{`["*"]`, `["arn:aws:signer:us-east-1:*:/signing-profiles/a"]`, "it is not arn:aws:signer:REGION"},
		{anyOf, "{attestation: {signer: release, predicateType: t, newestBy: '1'}}", "must be a timestamp"},
		{"release.pub", "root.crt", "it is a certificate"},
		{"release.pub", "password", "neither PEM nor DER"},
		{"keyring: gpg.asc}", "keyring: release.pub}", ":10: signer vendor: "},
		{"{key: release.pub}", "{key: []}", ":6: signer release: give exactly one of key, keyless and certificate"},
		{"{key: release.pub}", "{keyless: {issuer: x}}", "subject"},
		{"{key: release.pub}", "{keyless: {issuer: x, subject: y, extensions: {sourceRepositoryUri: z}}}", `did you mean "sourceRepositoryURI"?`},
		{"{key: release.pub}", "{key: release.pub, repository: b.io/sigs}", "not a repository in one of the upstreams"},
		{"{key: release.pub}", "{key: release.pub, transparencyLog: true}", "use required or optional"},
		{`["*"]`, `[]`, "give identities"},
		{`["*"]`, `[x509.subject: C=US]`, "quote it"},
		{anyOf, "", ":18: require is empty"},
		{anyOf, "{}", ":18: a requirement is"},
		{anyOf, "{all: []}", ":18: all: the list is empty"},
		{anyOf, "[release, release]", "require is a list"},
		{anyOf, "{atLeast: 0, of: [release]}", "not between 1 and"},
		{anyOf, "{atLeast: 1.5, of: [release, pki]}", "whole number"},
		{anyOf, "{atLeast: 2, of: [vendor, packager]}", "signers vendor and packager share"},
		{anyOf, "{attestation: {signer: pki, predicateType: t}}", "use a cosign signer"},
		{anyOf, "{attestation: {signer: release, predicateType: t, condition: ''}}", "condition is empty"},
		{anyOf, "{attestation: {signer: release, predicateType: t, condition: 'a b'}}", "condition, column"},
		{anyOf, "&loop {all: [*loop]}", "nested too deeply"},
		{"deny: déménagé", "allowUnsigned: false", ":15: rule 1: a rule needs exactly one of"},
		{"deny: déménagé", "deny: d\xe9m\xe9nag\xe9", "line 16 is not UTF-8"},
		{"a.io/old", "a.io/old:v1", ":15: \"a.io/old:v1\": a pattern cannot name a tag"},
		{"a.io/old", "library/alpine", "must start with an upstream's name"},
		{"[a.io/old]", "[]", "images is empty"},
		{"name: a.io", "name: https://a.io", "a scheme goes in url"},
		{"name: a.io", "name: a.io\n    url: https://u:s3cret@a.io", "cannot hold credentials"},
		{"passwordFile: password", "passwordEnv: SEALGATE_TEST_UNSET", "SEALGATE_TEST_UNSET is not set"},
		{"version: 1", "version: 2", "version 2 is not known"},
		{"version: 1\n", "", "lacks version"},
		{"version: 1", "version: 1\nlisten: :5000", "allowAnonymous"},
		{"version: 1", "version: 1\nlisten: 5000", "host:port"},
		{"version: 1", "version: 1\ncache: {tagTTL: 30}", `:2: "30" is not a duration`},
		{"version: 1", "version: 1\ncache: {maxSize: lots}", "not a size"},
		{"version: 1", "version: 1\ncache: {keepFree: 100%}", "not a size or a percentage below 100"},
		{"version: 1", "version: 1\ncache: {keepFree: 10}", "add % or a unit"},
		{"version: 1", "version: 1\ncache: {keepFree: -1GiB}", "not a size or a percentage"},
		{"version: 1", "version: 1\nauth: {oidc: [{name: ci, issuer: 'https://a.io', audience: x}]}", "needs an access list"},
		{"version: 1", "version: 1\nauth: {htpasswd: password}", "htpasswd -B"},
		{"rules:", "---\nrules:", "second YAML document"},
		{"  - images: [a.io/old]", "\t- images: [a.io/old]", "tabs"},
		{sample, "# nothing\n", "the file is empty"},
	} {
		_, err := f.load(strings.Replace(sample, c.right, c.wrong, 1))
		if err == nil || !strings.Contains(err.Error(), c.want) || strings.Contains(err.Error(), "s3cret") {
			t.Errorf("%q: got %v\nwant %s", c.wrong, err, c.want)
		}
	}
}

func TestWarnings(t *testing.T) {
	f := newFolder(t)
	f.write("soon.crt", testkit.NewCA("soon", func(c *x509.Certificate) { c.NotAfter = time.Now().AddDate(0, 0, 29) }).PEM())
	f.write("later.crt", testkit.NewCA("later", func(c *x509.Certificate) { c.NotAfter = time.Now().AddDate(0, 0, 31) }).PEM())
	f.write("forged.cnab", testkit.NewPGPKey("stranger").ClearSign(testkit.CNABBundle("app", "1.0.0")))
	for _, c := range []struct{ right, wrong, want string }{
		{"root.crt", "later.crt", ""},
		{"root.crt", "soon.crt", ":8: signer pki: certificate CN=soon"},
		{"app.cnab", "forged.cnab", "invalid bundle forged.cnab"},
		{", vendor,", ",", "signer vendor is unused"},
		{"[a.io/old]", "['**']", ":17: rule 2 never decides for a.io/**: it is shadowed by rule 1"},
		{"a.io/old", "b.io/old", "no upstream is named b.io"},
		{"version: 1", "version: 1\noffline: true", "signer pki needs the OCSP and CRL servers"},
	} {
		warnings := testkit.Must(f.load(strings.Replace(sample, c.right, c.wrong, 1))).Warnings
		if len(warnings) != min(1, len(c.want)) || !strings.Contains(strings.Join(warnings, ""), c.want) {
			t.Errorf("%q: got %q, want %q", c.wrong, warnings, c.want)
		}
	}
}

func TestARecallBelowARuleThatServesIsAWarning(t *testing.T) {
	allow, recall := "{images: a.io/**, allowUnsigned: true}", "{images: '**@sha256:"+strings.Repeat("a", 64)+"', deny: recalled}"
	for rules, want := range map[string]string{allow + ", " + recall: "in a.io/**, where rule 1 decides first", recall + ", " + allow: ""} {
		warnings := testkit.Must(folder(t.TempDir()).load("version: 1\nupstreams: [{name: a.io}]\nrules: [" + rules + "]")).Warnings
		if len(warnings) != min(1, len(want)) || !strings.Contains(strings.Join(warnings, ""), want) {
			t.Errorf("%s: got %q, want %q", rules, warnings, want)
		}
	}
}

func TestTheLastUserCanBeRemoved(t *testing.T) {
	f := folder(t.TempDir())
	f.write("users", nil)
	c := testkit.Must(f.load("version: 1\nupstreams: [{name: a.io}]\nauth: {htpasswd: users}\nrules: [{images: '**', deny: closed}]"))
	if c.Auth == nil || !strings.Contains(fmt.Sprint(c.Warnings), "users has no users") {
		t.Errorf("got %v with warnings %q", c.Auth, c.Warnings)
	}
}

func TestPastedText(t *testing.T) {
	f := newFolder(t)
	if _, err := f.load("```yaml\n" + sample + "```\n"); err == nil || !strings.Contains(err.Error(), "remove the ``` lines") {
		t.Errorf("a fenced file: %v", err)
	}
	f.write("gpg.asc", bytes.ReplaceAll(gpg.Armored(), []byte(" "), []byte("\u00A0")))
	if _, err := f.load(sample); err != nil {
		t.Errorf("a keyring with no-break spaces: %v", err)
	}
}

func TestFilesWorkAsPeopleSaveThem(t *testing.T) {
	utf16 := func(order unicode.Endianness, bom unicode.BOMPolicy) func([]byte) []byte {
		return func(b []byte) []byte { return testkit.Must(unicode.UTF16(order, bom).NewEncoder().Bytes(b)) }
	}
	crlf := func(b []byte) []byte { return bytes.ReplaceAll(b, []byte("\n"), []byte("\r\n")) }
	meaning := func(save func([]byte) []byte) string {
		f := folder(t.TempDir())
		for name, content := range material() {
			f.write(name, save(content))
		}
		c, err := f.load(string(save([]byte(sample))))
		if err != nil {
			return err.Error()
		}
		text := fmt.Sprint(c.Warnings, testkit.Must(c.Proxy.Upstreams[0].Credential(t.Context())), c.Proxy.Policy.Closed("a.io/old").Message())
		for _, signer := range c.Signers {
			text += fmt.Sprint(signer.Verifier.Facts())
		}
		return text
	}
	want := meaning(bytes.Clone)
	if !strings.Contains(want, "{robot s3cret  }") || !strings.Contains(want, "denied: déménagé") {
		t.Fatal(want)
	}
	for name, save := range map[string]func([]byte) []byte{
		"BOM": func(b []byte) []byte { return append([]byte("\uFEFF"), b...) }, "CRLF": crlf, "no last newline": bytes.TrimSpace,
		"UTF-16 BE": utf16(unicode.BigEndian, unicode.UseBOM), "UTF-16 unmarked": utf16(unicode.LittleEndian, unicode.IgnoreBOM),
		"PowerShell": func(b []byte) []byte { return utf16(unicode.LittleEndian, unicode.UseBOM)(crlf(b)) },
	} {
		if got := meaning(save); got != want {
			t.Errorf("%s:\ngot  %s\nwant %s", name, got, want)
		}
	}
}

func TestValuesAndDefaults(t *testing.T) {
	f := newFolder(t)
	f.write("root.der", root.Raw)
	f.write("two.pub", append(bytes.TrimSpace(release.PEM()), testkit.NewCosignKey().PEM()...))
	c := testkit.Must(f.load(`version: 1
cache: {maxSize: 1.5GiB, tagTTL: 0, staleIfError: 7d}
upstreams: [{name: index.docker.io, lookaside: "file://sigs"}]
signers:
  a: {notary: &pki {ca: root.der, identities: "*", revocation: skip}}
  b: {notary: {<<: *pki, revocation: enforce}}
  c: {cosign: {key: [two.pub, ` + string(testkit.JSON(string(testkit.NewCosignKey().PEM()))) + `]}}
rules: [{images: "**", require: {all: [a, b, c]}}]`))
	cache, u := c.Proxy.Cache, c.Proxy.Upstreams[0]
	got := fmt.Sprint(c.Listen, " ", cache.MaxSize, cache.TagTTL, cache.VerdictTTL, cache.RefusalTTL, cache.StaleIfError, " ", u.Name, " ", len(c.Network), len(c.Signers[2].Verifier.Facts().Keys))
	if want := "127.0.0.1:5000 1610612736 0s 5m0s 5s 168h0m0s docker.io 1 3"; got != want || u.Lookaside.Path != f.path("sigs") {
		t.Errorf("got %s with lookaside %s, want %s", got, u.Lookaside, want)
	}
}

func TestCredentialsFromEnvironmentAndDocker(t *testing.T) {
	f := newFolder(t)
	f.write("docker.json", []byte(`{"auths": {"https://index.docker.io/v1/": {"auth": "aHViOmh1Yi1wYXNz"}}, "credHelpers": {"b.io": "test"}}`))
	testkit.Check(os.Chmod(f.write("docker-credential-test", []byte("#!/bin/sh\nread host; echo \"{\\\"Username\\\":\\\"$host\\\",\\\"Secret\\\":\\\"helped\\\"}\"\n")), 0o755))
	t.Setenv("PATH", string(f))
	t.Setenv("TOKEN", "from-env")
	c := testkit.Must(f.load(`version: 1
upstreams:
  - {name: docker.io, auth: {dockerConfig: docker.json}}
  - {name: a.io, url: "https://b.io", auth: {dockerConfig: docker.json}}
  - {name: c.io, auth: {dockerConfig: docker.json}}
  - {name: d.io, auth: {username: u, passwordEnv: TOKEN}}
rules: [{images: "**", allowUnsigned: true}]`))
	for i, want := range []string{"hub:hub-pass", "b.io:helped", ":", "u:from-env"} {
		if got := testkit.Must(c.Proxy.Upstreams[i].Credential(t.Context())); got.Username+":"+got.Password != want {
			t.Errorf("upstream %d: got %+v, want %s", i, got, want)
		}
	}
}

func TestChangedSeesEveryNamedFile(t *testing.T) {
	f := newFolder(t)
	f.write("..v1/release.pub", release.PEM())
	f.write("..v2/release.pub", testkit.NewCosignKey().PEM())
	f.write("bundles/app.cnab", material()["app.cnab"])
	testkit.Check(os.Symlink("..v1", f.path("..data")))
	text := strings.NewReplacer("release.pub", "..data/release.pub", "app.cnab", "bundles").Replace(sample)
	loader := &config.Loader{Path: f.write("sealgate.yaml", []byte(text)), CacheDir: f.path("cache")}
	testkit.Check(os.Chtimes(f.path("bundles"), time.Time{}, time.Unix(1, 0)))
	hashes := map[string]bool{}
	for _, change := range []func(){
		func() {
			testkit.Check(os.Symlink("..v2", f.path("..new")))
			testkit.Check(os.Rename(f.path("..new"), f.path("..data")))
		},
		func() { f.write("bundles/more.cnab", gpg.ClearSign(testkit.CNABBundle("more", "1.0.0"))) },
		func() { testkit.Check(os.Rename(f.write("new", []byte(text+"\n")), loader.Path)) },
		func() { testkit.Check(os.Remove(f.path("root.crt"))) },
		func() { f.write("root.crt", root.PEM()) }, // named by a load that failed
	} {
		if c, err := loader.Load(); err == nil {
			hashes[c.Proxy.PolicyHash] = true
		}
		quiet := !loader.Changed()
		if change(); !quiet || !loader.Changed() || loader.Changed() {
			t.Fatalf("after %d policies, a change was missed or invented", len(hashes))
		}
	}
	if len(hashes) != 4 {
		t.Errorf("%d policy hashes for 4 policies", len(hashes))
	}
}

// shipped returns every configuration that the project ships, by name.
func shipped() map[string]string {
	configs := map[string]string{"starter": config.Starter()}
	for _, name := range slices.Concat(testkit.Must(filepath.Glob("../examples/policies/*.yaml")),
		[]string{"../examples/clients/sealgate.yaml", "../examples/deploy/debian/sealgate.yaml", "../examples/deploy/compose/config/sealgate.yaml"}) {
		configs[name] = string(testkit.Must(os.ReadFile(name)))
	}
	return configs
}

func TestShippedConfigurationsLoadAndMeetTheSchema(t *testing.T) {
	f := folder(t.TempDir())
	for name, content := range map[string][]byte{
		"cosign.pub": release.PEM(), "keys/ci.pub": release.PEM(), "keys/root.crt": root.PEM(), "secrets/redhat": []byte("x"),
		"keys/redhat.asc": gpg.Armored(), "keys/packager.asc": gpg.Armored(), "keys/qa.asc": gpg.Armored(),
		"bundles/app.cnab": material()["app.cnab"], "retractions.asc": gpg.ClearSign([]byte("[]")),
	} {
		f.write(name, content)
	}
	publishersKeys := regexp.MustCompile(`keys/[\w-]+\.(pub|crt|asc)`)
	for _, name := range publishersKeys.FindAllString(shipped()["../examples/policies/publishers.yaml"], -1) {
		f.write(name, map[string][]byte{".pub": release.PEM(), ".crt": root.PEM(), ".asc": gpg.Armored()}[filepath.Ext(name)])
	}
	compiler := jsonschema.NewCompiler()
	testkit.Check(compiler.AddResource("schema.json", testkit.Must(jsonschema.UnmarshalJSON(bytes.NewReader(testkit.Must(config.Schema()))))))
	schema := compiler.MustCompile("schema.json")
	validate := func(text string) error {
		var document, plain any
		testkit.Check(yaml.Unmarshal([]byte(text), &document))
		testkit.Check(json.Unmarshal(testkit.JSON(document), &plain))
		return schema.Validate(plain)
	}
	for name, text := range shipped() {
		if c, err := f.load(text); err != nil || len(c.Warnings) > 0 {
			t.Errorf("%s: %v %+v", name, err, c)
		}
		if err := validate(text); err != nil {
			t.Errorf("%s: %v", name, err)
		}
	}
	for right, wrong := range map[string]string{"require:": "requires:", "{any: [": "{anyy: [", "version: 1": "version: 2"} {
		if validate(sample) != nil || validate(strings.Replace(sample, right, wrong, 1)) == nil {
			t.Errorf("the schema does not tell %s from %s", wrong, right)
		}
	}
}

func TestReferenceNamesEveryKey(t *testing.T) {
	type object struct{ Properties map[string]json.RawMessage }
	var schema struct {
		object
		Definitions map[string]object `json:"$defs"`
	}
	testkit.Check(json.Unmarshal(testkit.Must(config.Schema()), &schema))
	schema.Definitions["File"] = schema.object
	reference := string(testkit.Must(os.ReadFile("../docs/configuration.md")))
	for kind, definition := range schema.Definitions {
		for key := range definition.Properties {
			if !strings.Contains(reference, key+"`") && !strings.Contains(reference, "`"+key+".") {
				t.Errorf("docs/configuration.md does not describe %s of %s", key, kind)
			}
		}
	}
}
