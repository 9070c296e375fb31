package upstream

import (
	"net/url"
	"path"
	"testing"

	"github.com/sealgate/sealgate/proxy/internal/login"
)

var uploadRoutes = map[string]bool{
	"/v2/team/app/blobs/uploads/1": true, "/v2/team/app/blobs/uploads/a-b.c?_state=x%3D": true,
	"/v2/team/app/blobs/uploads/": false, "/v2/team/app/blobs/uploads/..": false, "/v2/team/app/blobs/uploads/1?a b": false,
	"/v2/team/other/blobs/uploads/1": false, "/v2/team/app/blobs/sha256:1": false, "/v2/other/team/app/blobs/uploads/1": false,
	"/v2/team/app/blobs/uploads/../../manifests/v1": false, "/v2/team/app/blobs/uploads/manifests/v1": false,
	"/v2/team/app/blobs/uploads/..%2fx": false, "/api/uploads/1": false, "//b.io/v2/team/app/blobs/uploads/1": false,
}

func TestOnlyTheRepositorysOwnRouteIsPlainlyAnUpload(t *testing.T) {
	for route, want := range uploadRoutes {
		at, got := New(Options{Name: "a.io"}).OwnUpload("team/app", route)
		if got != want || (got && at.String() != "https://a.io"+route) {
			t.Errorf("%s: got %v, %t", route, at, got)
		}
	}
}

func FuzzAnUploadStaysInItsRepository(f *testing.F) {
	for route := range uploadRoutes {
		f.Add(route)
	}
	c := New(Options{Name: "a.io"})
	f.Fuzz(func(t *testing.T, route string) {
		at, isOwn := c.OwnUpload("team/app", route)
		if !isOwn {
			return
		}
		sent, err := url.Parse(at.String())
		if err != nil || sent.Host != "a.io" || path.Dir(path.Clean(sent.Path)) != "/v2/team/app/blobs/uploads" {
			t.Errorf("%q leads to %v, %v", route, sent, err)
		}
	})
}

func TestALoginIsKeptToItsUpstream(t *testing.T) {
	who := login.New("a.io", Credential{Password: "secret"})
	for _, c := range []struct {
		options Options
		want    *login.Login
	}{
		{Options{Name: "a.io", FromClient: true}, who},
		{Options{Name: "b.io", FromClient: true}, login.Own},
		{Options{Name: "a.io"}, login.Own},
	} {
		if New(c.options).As(who).Login() != c.want {
			t.Errorf("%+v is asked with the wrong login", c.options)
		}
	}
}
