package notary

import (
	"crypto/sha512"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/url"
	"slices"
	"strings"
	"testing"

	"github.com/notaryproject/notation-core-go/signature"

	"github.com/sealgate/sealgate/e2e/testkit"
	"github.com/sealgate/sealgate/signatures/internal/sigtest"
)

const (
	profile = "arn:aws:signer:eu-west-1:111122223333:/signing-profiles/release"
	version = profile + "/abc123"
	jobARN  = "arn:aws:signer:eu-west-1:111122223333:/signing-jobs/1"
)

// byAWS signs as AWS Signer does. A change sets an attribute, or with "" leaves it out.
func byAWS(changes map[string]string) func(request) {
	return func(r request) {
		attributes := map[string]string{pluginAttribute: awsPlugin, awsProfileAttribute: version, awsJobAttribute: jobARN}
		maps.Copy(attributes, changes)
		r.SigningScheme = signature.SigningSchemeX509SigningAuthority
		for name, value := range attributes {
			if value != "" {
				r.ExtendedSignedAttributes = append(r.ExtendedSignedAttributes, signature.Attribute{Key: name, Critical: true, Value: value})
			}
		}
	}
}

func trusting(identities ...string) Options {
	return Options{SigningAuthority: certs{ca.Certificate}, Identities: identities, Revocation: Skip}
}

func TestOnlyTheProfileAdmitsAWSSignatures(t *testing.T) {
	const stranger, shared = "rejected: not a trusted identity", "rejected: only a profile's ARN"
	type changes = map[string]string
	noPlugin := changes{pluginAttribute: "", awsProfileAttribute: "", awsJobAttribute: ""}
	for name, c := range map[string]struct {
		identity string
		changes  changes
		want     string
	}{
		"the profile":          {profile, nil, "verified"},
		"its version":          {version, nil, "verified"},
		"with an alias":        {profile, changes{awsAliasAttribute: "arn:aws:signer:eu-west-1:111122223333:/aliases/a"}, "verified"},
		"another version":      {version + "4", nil, stranger},
		"a shorter name":       {strings.TrimSuffix(profile, "e"), nil, stranger},
		"another account":      {strings.Replace(profile, "3333", "3334", 1), nil, stranger},
		"another region":       {strings.Replace(profile, "west-1", "west-2", 1), nil, stranger},
		"the shared subject":   {testkit.NotaryIdentity, nil, shared},
		"any identity":         {"*", nil, shared},
		"no attributes":        {profile, noPlugin, stranger},
		"no plugin":            {profile, changes{pluginAttribute: ""}, "rejected: unknown critical attribute"},
		"another plugin":       {profile, changes{pluginAttribute: awsPlugin + "2"}, "rejected: runs no plugins"},
		"no version":           {profile, changes{awsProfileAttribute: profile}, "rejected: not a version"},
		"no job":               {profile, changes{awsJobAttribute: ""}, "rejected: no signing job"},
		"an unknown attribute": {profile, changes{"com.amazonaws.signer.new": "x"}, "rejected: unknown critical attribute"},
	} {
		t.Run(name, func(t *testing.T) {
			for _, mediaType := range envelopeTypes {
				sigtest.Expect(t, verify(trusting(c.identity), mediaType, sign(mediaType, leaf, byAWS(c.changes))), c.want)
			}
		})
	}
	both := trusting(profile)
	both.CA = both.SigningAuthority
	ownScheme := func(r request) { r.SigningScheme = signature.SigningSchemeX509 }
	sigtest.Expect(t, verify(both, testkit.JWS, sign(testkit.JWS, leaf, byAWS(nil), ownScheme)), "rejected: scheme")
	forged := sign(testkit.JWS, testkit.NewCA("root").Issue("signer"), byAWS(nil))
	sigtest.Expect(t, verify(trusting(profile), testkit.JWS, forged), "rejected: not a trusted signingAuthority")
}

func TestOnlyAWSsRootClaimsAProfile(t *testing.T) {
	partner := testkit.NewCA("partner")
	mixed := trusting(profile, testkit.NotaryIdentity)
	for _, roots := range []certs{{ca.Certificate, partner.Certificate}, {partner.Certificate}} {
		mixed.SigningAuthority = roots
		_, err := New(mixed)
		sigtest.ExpectError(t, err, "use two signers")
	}
	mixed.SigningAuthority, mixed.CA = certs{ca.Certificate}, certs{partner.Certificate}
	sigtest.Expect(t, verify(mixed, testkit.JWS, sign(testkit.JWS, leaf, byAWS(nil))), "verified")
	claiming := sign(testkit.JWS, partner.Issue("signer"), byAWS(nil))
	sigtest.Expect(t, verify(mixed, testkit.JWS, claiming), "rejected: not a trusted signingAuthority")
}

func TestAWSRevocation(t *testing.T) {
	var asked url.Values
	var signedFor, answer string
	status := http.StatusOK
	standIn := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		asked, signedFor = r.URL.Query(), r.Header.Get("Authorization")
		w.WriteHeader(status)
		fmt.Fprint(w, answer)
	}))
	defer standIn.Close()
	testkit.SetAWSCredentials(t)
	t.Setenv("AWS_ENDPOINT_URL_SIGNER", standIn.URL)
	t.Setenv("AWS_REGION", "us-east-1")
	envelope := sign(testkit.JWS, leaf, byAWS(nil))
	expect := func(revocation Revocation, want string) {
		t.Helper()
		options := trusting(profile)
		options.Revocation, options.Client = revocation, standIn.Client()
		sigtest.Expect(t, verify(options, testkit.JWS, envelope), want)
	}

	answer = `{"revokedEntities":[]}`
	expect(Enforce, "verified")
	own, issuers := sha512.Sum384(leaf.RawTBSCertificate), sha512.Sum384(ca.RawTBSCertificate)
	hashes := []string{fmt.Sprintf("%x%x", own, issuers), fmt.Sprintf("%x%x", issuers, issuers)}
	slices.Sort(hashes) // as the SDK does to sign the query
	if asked.Get("jobArn") != jobARN || asked.Get("profileVersionArn") != version || !slices.Equal(asked["certificateHashes"], hashes) {
		t.Errorf("AWS was asked %v", asked)
	}
	if !strings.Contains(signedFor, "/eu-west-1/signer/") {
		t.Errorf("the request was signed with %s", signedFor)
	}

	answer = `{"revokedEntities":["` + version + `"]}`
	expect(Enforce, "rejected: "+version+" is revoked")
	expect(Log, "verified: is revoked")
	answer = `{"revokedEntities":["` + hashes[0] + `"]}`
	expect(Enforce, "rejected: certificate")
	status, answer = http.StatusForbidden, `{"__type":"AccessDeniedException"}`
	expect(Enforce, "unavailable: signer:GetRevocationStatus")
	expect(Log, "verified")
	asked = nil
	if expect(Skip, "verified"); asked != nil {
		t.Error("AWS was asked under skip")
	}

	offline := trusting(profile)
	offline.Revocation = Enforce
	sigtest.Expect(t, verify(offline, testkit.JWS, envelope), "unavailable: offline")
	if needs := newVerifier(offline).Facts().Network; len(needs) != 1 || !strings.Contains(needs[0], "GetRevocationStatus") {
		t.Errorf("it needs %q", needs)
	}
}

func FuzzSigningProfile(f *testing.F) {
	f.Add(profile)
	f.Add(version)
	f.Fuzz(func(t *testing.T, text string) {
		if parsed, err := parseSigningProfile(text); err == nil && parsed.String() != text {
			t.Errorf("%q is read as %s", text, parsed)
		}
	})
}
