package middleware_test

import (
	"crypto"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"
	"golang.org/x/crypto/bcrypt"

	"github.com/sealgate/sealgate/e2e/testkit"
	"github.com/sealgate/sealgate/middleware"
	"github.com/sealgate/sealgate/proxy"
	"github.com/sealgate/sealgate/signatures"
	"github.com/sealgate/sealgate/signatures/cosign"
	"github.com/sealgate/sealgate/trust"
)

func patterns(text string) []trust.Pattern {
	return []trust.Pattern{testkit.Must(trust.ParsePattern(text))}
}

// rig is a proxy in front of a registry with one signed image in web/app and in db/app.
type rig struct {
	*proxy.Proxy
	registry *testkit.Registry
	images   map[string]testkit.Image
}

func newRig(t *testing.T) *rig {
	r, key := &rig{registry: testkit.NewRegistry(t.TempDir()), images: map[string]testkit.Image{}}, testkit.NewCosignKey()
	t.Cleanup(r.registry.Close)
	for _, name := range []string{"web/app", "db/app"} {
		r.images[name] = r.registry.Repository(name).PushSized("v1", "amd64", 1<<20)
		key.Sign(r.registry.Repository(name), r.images[name])
	}
	r.registry.Repository("web/app").PushImage("unsigned")
	signer := trust.Signer{Name: "release", Verifier: testkit.Must(cosign.New(cosign.Options{Keys: []crypto.PublicKey{key.Public()}}))}
	r.Proxy = testkit.Must(proxy.New(proxy.Options{
		Upstreams: []proxy.Upstream{{Name: "a.io", Default: true, URL: testkit.Must(url.Parse(r.registry.URL))}},
		Policy:    testkit.Must(trust.NewPolicy(trust.Rule{Images: patterns("**"), Require: signer})), PolicyHash: "abc",
		Formats: []signatures.Format{cosign.Format()},
		Cache:   proxy.Cache{Dir: t.TempDir(), TagTTL: time.Hour, VerdictTTL: time.Hour},
	}))
	t.Cleanup(func() { r.Close() })
	return r
}

func htpasswd(users ...string) (file []byte) {
	for _, user := range users {
		file = fmt.Appendf(file, "%s:%s\n", user, testkit.Must(bcrypt.GenerateFromPassword([]byte(user+"-s3cret"), bcrypt.MinCost)))
	}
	return file
}

type login func(*http.Request)

func password(user, password string) login {
	return func(r *http.Request) { r.SetBasicAuth(user, password) }
}

func ask(handler http.Handler, path string, as ...login) *httptest.ResponseRecorder {
	w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, path, nil)
	for _, add := range as {
		add(r)
	}
	handler.ServeHTTP(w, r)
	return w
}

func TestAccessListCoversEverythingCachedOrNot(t *testing.T) {
	r := newRig(t)
	handler := testkit.Must(middleware.NewAuthenticator(middleware.AuthOptions{
		Htpasswd: htpasswd("web", "dba"), Groups: map[string][]string{"data": {"db*"}},
		Access: []middleware.Access{
			{Who: middleware.Who{Users: []string{"*"}}, Images: patterns("a.io/web/**")},
			{Who: middleware.Who{Groups: []string{"data"}}, Images: patterns("a.io/db/**")},
		},
	})).Wrap(r)
	image := r.images["db/app"]
	d := image.Digest.String()
	for _, path := range []string{
		"/v2/db/app/manifests/v1", "/v2/a.io/db/app/manifests/" + d, "/v2/db/app/manifests/v1?ns=a.io", "/v2/db/app/blobs/" + image.Layer.Digest.String(), "/v2/db/app/tags/list",
		"/v2/db/app/referrers/" + d, "/v2/db/app/manifests/" + testkit.CosignTag(image, "sig"), "/extensions/v2/db/app/signatures/" + d,
	} {
		var got []int
		for _, as := range []login{password("web", "web-s3cret"), password("dba", "dba-s3cret"), password("web", "web-s3cret"), func(*http.Request) {}} {
			got = append(got, ask(handler, path, as).Code)
		}
		if fmt.Sprint(got) != "[403 200 403 401]" {
			t.Errorf("%s: got %v", path, got)
		}
	}
	for _, path := range []string{"/v2/web/app/manifests/" + d, "/v2/web/app/blobs/" + image.Layer.Digest.String(), "/v2/web/../db/app/manifests/v1", "/lookaside/db/app@sha256=" + image.Digest.Encoded() + "/signature-1"} {
		if code := ask(handler, path, password("web", "web-s3cret")).Code; code < 400 {
			t.Errorf("%s: another repository's cached content is served with %d", path, code)
		}
	}
}

var ok = http.HandlerFunc(func(http.ResponseWriter, *http.Request) {})

func TestFailedLoginsAreLimited(t *testing.T) {
	handler := testkit.Must(middleware.NewAuthenticator(middleware.AuthOptions{Htpasswd: htpasswd("web", "dba")})).Wrap(ok)
	if w := ask(handler, "/v2/", password("nobody", "dba-s3cret")); w.Code != http.StatusUnauthorized || !strings.HasPrefix(w.Header().Get("WWW-Authenticate"), "Basic ") {
		t.Errorf("an unknown user with another's password: %d", w.Code)
	}
	ask(handler, "/v2/", password("web", "web-s3cret"))
	codes := map[int]int{}
	for i := range 20 {
		codes[ask(handler, "/v2/", password("web", fmt.Sprint("guess", i))).Code]++
	}
	if codes[http.StatusUnauthorized] < 10 || codes[http.StatusTooManyRequests] < 5 || len(codes) != 2 {
		t.Errorf("20 guesses got %v", codes)
	}
	for _, user := range []string{"web", "dba"} {
		if code := ask(handler, "/v2/", password(user, user+"-s3cret")).Code; code != http.StatusOK {
			t.Errorf("%s is locked out by the guessing: %d", user, code)
		}
	}
}

func TestClientCertificates(t *testing.T) {
	ca, roots := testkit.NewCA("clients"), x509.NewCertPool()
	roots.AddCert(ca.Certificate)
	a := testkit.Must(middleware.NewAuthenticator(middleware.AuthOptions{ClientCAs: roots, Admins: middleware.Who{Users: []string{"cert:ops", "node"}}}))
	forClients := func(c *x509.Certificate) { c.ExtKeyUsage = []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth} }
	for name, c := range map[string]struct {
		cert *testkit.Certificate
		want int
	}{
		"an admin": {ca.Issue("ops", forClients), 200}, "named like a password user": {ca.Issue("node", forClients), 403},
		"another CA": {testkit.NewCA("clients").Issue("ops", forClients), 401}, "for code signing": {ca.Issue("ops"), 401},
		"expired": {ca.Issue("ops", forClients, func(c *x509.Certificate) { c.NotAfter = time.Now().Add(-time.Hour) }), 401},
	} {
		if code := ask(a.WrapAdmin(ok), "/", func(r *http.Request) { r.TLS = &tls.ConnectionState{PeerCertificates: c.cert.Chain} }).Code; code != c.want {
			t.Errorf("%s: got %d, want %d", name, code, c.want)
		}
	}
}

func TestOIDCTokens(t *testing.T) {
	key := testkit.NewCosignKey()
	keys := testkit.JSON(jose.JSONWebKeySet{Keys: []jose.JSONWebKey{{Key: key.Public(), Algorithm: "ES256"}}})
	issuer := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/keys" {
			fmt.Fprint(w, string(keys))
		} else {
			fmt.Fprintf(w, `{"issuer": "http://%s", "jwks_uri": "http://%[1]s/keys"}`, r.Host)
		}
	}))
	defer issuer.Close()
	type claims map[string]any
	token := func(key testkit.CosignKey, changes claims) login {
		all := claims{"iss": issuer.URL, "aud": "sealgate", "sub": "repo:acme/app", "owner": "acme", "exp": time.Now().Add(time.Hour).Unix()}
		maps.Copy(all, changes)
		signer := testkit.Must(jose.NewSigner(jose.SigningKey{Algorithm: jose.ES256, Key: key.PrivateKey}, nil))
		return password("anything", testkit.Must(testkit.Must(signer.Sign(testkit.JSON(all))).CompactSerialize()))
	}
	wrap := func(jwks []byte, client *http.Client) http.Handler {
		who := middleware.Who{Users: []string{"ci:repo:acme/*"}, Groups: []string{"ci:ops", "local"}}
		return testkit.Must(middleware.NewAuthenticator(middleware.AuthOptions{
			Issuers: []middleware.Issuer{{Name: "ci", URL: issuer.URL, Audience: "sealgate", Claims: map[string]string{"owner": "acme"}, JWKS: jwks, Client: client}},
			Access:  []middleware.Access{{Who: who, Images: patterns("**")}}, Admins: who,
		})).WrapAdmin(ok)
	}
	for _, handler := range []http.Handler{wrap(nil, issuer.Client()), wrap(keys, nil)} {
		for name, c := range map[string]struct {
			login
			want int
		}{
			"good": {token(key, nil), 200}, "by group": {token(key, claims{"sub": "x", "groups": []string{"ops"}}), 200},
			"another subject": {token(key, claims{"sub": "repo:acme-fork/app"}), 403}, "claims a local group": {token(key, claims{"sub": "x", "groups": "local"}), 403},
			"another key": {token(testkit.NewCosignKey(), nil), 401}, "another audience": {token(key, claims{"aud": "other"}), 401},
			"another issuer": {token(key, claims{"iss": "https://other.example"}), 401}, "expired": {token(key, claims{"exp": time.Now().Unix() - 5}), 401},
			"another claim": {token(key, claims{"owner": "fork"}), 401},
		} {
			if w := ask(handler, "/", c.login); w.Code != c.want {
				t.Errorf("%s: got %d, want %d: %s", name, w.Code, c.want, w.Body)
			}
		}
	}
	byEmail := testkit.Must(middleware.NewAuthenticator(middleware.AuthOptions{
		Issuers: []middleware.Issuer{{Name: "id", URL: issuer.URL, Audience: "sealgate", UsernameClaim: "email", JWKS: keys}},
		Access:  []middleware.Access{{Who: middleware.Who{Users: []string{"*"}}, Images: patterns("**")}},
	})).Wrap(ok)
	for verified, want := range map[any]int{true: 200, false: 401, "false": 401} {
		if code := ask(byEmail, "/", token(key, claims{"email": "ops@a.io", "email_verified": verified})).Code; code != want {
			t.Errorf("email_verified %#v: got %d, want %d", verified, code, want)
		}
	}
	if code := ask(wrap(nil, nil), "/", token(key, nil)).Code; code != http.StatusServiceUnavailable {
		t.Errorf("with no way to the issuer's keys: %d", code)
	}
}

func FuzzHtpasswd(f *testing.F) {
	f.Add(htpasswd("web"), "web")
	f.Add([]byte("# none\nweb:$apr1$x\n"), "")
	f.Fuzz(func(t *testing.T, file []byte, user string) {
		a, err := middleware.NewAuthenticator(middleware.AuthOptions{Htpasswd: file})
		if cheap := strings.Count(string(file), "$04$") >= strings.Count(string(file), ":"); err == nil && cheap {
			if code := ask(a.Wrap(ok), "/", password(user, "wrong")).Code; code != http.StatusUnauthorized {
				t.Fatalf("a wrong password gets %d", code)
			}
		}
	})
}
