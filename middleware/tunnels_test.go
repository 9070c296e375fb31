package middleware_test

import (
	"encoding/base64"
	"fmt"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/sealgate/sealgate/e2e/testkit"
	"github.com/sealgate/sealgate/middleware"
)

func atProxy(password string) login {
	return func(r *http.Request) {
		r.Header.Set("Proxy-Authorization", "Basic "+base64.StdEncoding.EncodeToString([]byte("ci:"+password)))
	}
}

func TestPlainHTTPLogsInAtTheForwardProxy(t *testing.T) {
	const absolute = "http://a.io/v2/"
	gate, users := forwardProxy(t), htpasswd("ci")
	for name, c := range map[string]struct {
		forward bool
		url     string
		as      login
		want    int
	}{
		"logged in":                  {true, absolute, atProxy("ci-s3cret"), http.StatusForbidden},
		"a wrong password":           {true, absolute, atProxy("wrong"), http.StatusProxyAuthRequired},
		"the registry's header":      {true, absolute, password("ci", "ci-s3cret"), http.StatusProxyAuthRequired},
		"under Sealgate's own name":  {true, "/v2/", atProxy("ci-s3cret"), http.StatusUnauthorized},
		"there is no proxy to go to": {false, absolute, atProxy("ci-s3cret"), http.StatusUnauthorized},
	} {
		auth := testkit.Must(middleware.NewAuthenticator(middleware.AuthOptions{Htpasswd: users, ForwardProxy: c.forward}))
		got := ask(auth.Wrap(gate), c.url, c.as)
		asksForRegistrysLogin := got.Header().Get("WWW-Authenticate") != ""
		if got.Code != c.want || asksForRegistrysLogin != (c.want == http.StatusUnauthorized) {
			t.Errorf("%s: got %d %v, want %d", name, got.Code, got.Header(), c.want)
		}
	}
}

func TestTunnelsOfOldPasswordsLockNobodyOut(t *testing.T) {
	auth := testkit.Must(middleware.NewAuthenticator(middleware.AuthOptions{Htpasswd: htpasswd("ci")}))
	refuses := auth.TunnelCheck()
	connect := func(as login) *http.Request {
		r := httptest.NewRequest(http.MethodConnect, "b.io:443", nil)
		as(r)
		return r
	}
	for i := range 20 {
		if !refuses(connect(atProxy(fmt.Sprint("old", i)))) {
			t.Error("the tunnel of an old password is kept")
		}
	}
	if !refuses(connect(func(*http.Request) {})) {
		t.Error("a tunnel from before there was auth is kept")
	}
	if got := ask(auth.Wrap(ok), "/v2/", password("ci", "ci-s3cret")); got.Code != http.StatusOK {
		t.Errorf("the new password gets %d", got.Code)
	}
	if refuses(connect(atProxy("ci-s3cret"))) {
		t.Error("the tunnel of the new password is closed")
	}
}
