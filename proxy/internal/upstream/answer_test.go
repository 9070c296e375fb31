package upstream

import (
	"net/url"
	"testing"
	"time"
)

func TestClassify(t *testing.T) {
	for _, c := range []struct {
		answer      StatusError
		want        Class
		unsupported bool
	}{
		{StatusError{Status: 404}, Absent, true},
		{StatusError{Status: 422}, Rejected, true},
		{StatusError{Status: 400, sent: bearerToken, code: "UNSUPPORTED"}, Rejected, true},
		{StatusError{Status: 400, sent: bearerToken, code: "DENIED"}, Rejected, false},
		{StatusError{Status: 403, sent: bearerToken}, NoAccess, true},
		{StatusError{Status: 403, sent: password, text: "Your authorization token has expired"}, NoAccess, false},
		{StatusError{Status: 401, sent: bearerToken, challenged: true}, NoAccess, false},
		{StatusError{Status: 401, sent: password, challenged: true}, BadLogin, false},
		{StatusError{Status: 408}, Outage, false},
		{StatusError{Status: 429}, Throttled, false},
		{StatusError{Status: 501}, Outage, true},
		{StatusError{Status: 503}, Outage, false},
		{StatusError{Status: 401, fromTokenService: true}, NoAnonymousAccess, false},
		{StatusError{Status: 401, fromTokenService: true, sent: password}, BadLogin, false},
		{StatusError{Status: 403, fromTokenService: true, sent: password}, NoAccess, false},
		{StatusError{Status: 404, fromTokenService: true}, Outage, false},
	} {
		if got := Classify(&c.answer); got != c.want || unsupported(&c.answer) != c.unsupported {
			t.Errorf("%#v: class %d, unsupported %v", c.answer, got, unsupported(&c.answer))
		}
	}
}

func FuzzTokenHasALifetime(f *testing.F) {
	f.Add([]byte(`{"token":"a","expires_in":"1e400"}`))
	f.Fuzz(func(t *testing.T, body []byte) {
		if _, lifetime, _ := readToken(body); lifetime < time.Second || lifetime > 24*time.Hour {
			t.Errorf("%s lasts %s", body, lifetime)
		}
	})
}

// Literal addresses are not looked up, and nothing here is dialled.
func TestATokenServiceIsNeverThisMachine(t *testing.T) {
	for realm, allowed := range map[string]bool{
		"https://192.0.2.1/token": true, "https://127.0.0.1/token": false, "http://[::1]/token": false,
		"https://[::ffff:127.0.0.1]/token": false, "https://[64:ff9b::7f00:1]/token": false, "file:///token": false,
	} {
		parsed, _ := url.Parse(realm)
		if err := checkNamedServer(t.Context(), parsed, audience{origin: "https://a.io"}, "a server"); (err == nil) != allowed {
			t.Errorf("%s: %v", realm, err)
		}
	}
}

func TestTheAPIsPath(t *testing.T) {
	for path, want := range map[string]string{
		"": "/v2/app", "/v2/": "/v2/app", "/v2/hub/cache/": "/v2/hub/cache/app", "/api/remote": "/api/remote/v2/app",
		"/api/v2/remote": "/api/v2/remote/v2/app", "/v2/remote/v2": "/v2/remote/v2/app",
	} {
		if got := New(Options{URL: &url.URL{Scheme: "https", Host: "a.io", Path: path}}).get("app").url.String(); got != "https://a.io"+want {
			t.Errorf("%q: %s", path, got)
		}
	}
}
