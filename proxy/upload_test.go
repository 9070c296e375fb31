package proxy_test

import (
	"bytes"
	"encoding/base64"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/opencontainers/go-digest"

	"github.com/sealgate/sealgate/e2e/testkit"
)

// newStorage starts a server on another origin that takes one upload, and returns what it was sent.
func newStorage(t *testing.T) (address string, received *atomic.Pointer[[]byte]) {
	received = &atomic.Pointer[[]byte]{}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Authorization") != "" {
			t.Error("the login went to another origin")
		}
		if r.Method != http.MethodPut || r.URL.Query().Get("signature") != "abc" {
			w.WriteHeader(http.StatusNotFound)
			return
		}
		received.Store(new(testkit.Must(io.ReadAll(r.Body))))
		w.WriteHeader(http.StatusCreated)
	}))
	t.Cleanup(server.Close)
	return server.URL, received
}

// locateUploads has the upstream answer a method with a status and a location.
func (r *rig) locateUploads(door *doorman, method string, status int, location string) {
	r.treat(door, "team:secret", func(w http.ResponseWriter, request *http.Request, next http.Handler) {
		if request.Method != method {
			next.ServeHTTP(w, request)
			return
		}
		_, _ = io.Copy(io.Discard, request.Body)
		w.Header().Set("Location", location)
		w.WriteHeader(status)
	})
}

func (r *rig) beginUpload(header []string) string {
	r.Helper()
	return r.send(http.MethodPost, "blobs/uploads/", nil, header...).is(202).header.Get("Location")
}

func TestAnUploadGoesOnWhereTheUpstreamSays(t *testing.T) {
	for name, c := range map[string]struct {
		method, path string
		status, size int
	}{
		"a location":                      {http.MethodPost, "/uploads/one", http.StatusAccepted, 100},
		"a location with the API's route": {http.MethodPost, "/v2/team/app/blobs/uploads/one", http.StatusAccepted, 100},
		"a redirect":                      {http.MethodPut, "/uploads/one", http.StatusTemporaryRedirect, 100},
		"a redirect of a stream":          {http.MethodPut, "/uploads/one", http.StatusTemporaryRedirect, 2 << 20},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			storage, received := newStorage(t)
			r.locateUploads(r.pusher(), c.method, c.status, storage+c.path+"?signature=abc")
			team, data := r.token("team:secret", "pull,push"), testkit.Random(c.size)
			d := digest.FromBytes(data).String()
			done := r.send(http.MethodPut, r.beginUpload(team)+"?digest="+d, data, team...).is(201)
			done.has("Location", "/v2/"+rigApp+"/blobs/"+d)
			if got := received.Load(); got == nil || !bytes.Equal(*got, data) {
				t.Error("the bytes did not arrive")
			}
		})
	}
}

func TestAnUploadStaysAtARegistryThatMisnamesItself(t *testing.T) {
	r := newRig(t)
	other, _ := newStorage(t)
	r.treat(r.pusher(), "team:secret", func(w http.ResponseWriter, request *http.Request, next http.Handler) {
		request.Host = strings.TrimPrefix(other, "http://")
		next.ServeHTTP(w, request)
	})
	team, data := r.token("team:secret", "pull,push"), testkit.Random(100)
	r.send(http.MethodPut, r.beginUpload(team)+"?digest="+digest.FromBytes(data).String(), data, team...).is(201)
	r.asked(1, "PUT")
}

func TestAnUploadsIDLeadsOnlyWhereTheUpstreamSaid(t *testing.T) {
	r := newRig(t)
	r.locateUploads(r.pusher(), http.MethodPost, http.StatusAccepted, "/v2/team/pkg/blobs/uploads/one")
	r.forward()
	team := r.token("team:secret", "pull,push")
	location := r.beginUpload(team)
	id := location[strings.LastIndexByte(location, '/')+1:]
	_, seal, _ := strings.Cut(id, ".")
	for _, at := range []string{
		"/v2/team/pkg/blobs/uploads/two", r.registry.URL + "/v2/team/pkg/blobs/uploads/two", "/api/uploads",
		"/v2/other/team/app/blobs/uploads/one", "/v2/team/app/blobs/uploads/..", "/v2/team/app/blobs/uploads/%2e%2e%2fone",
	} {
		madeUp := "blobs/uploads/" + base64.RawURLEncoding.EncodeToString([]byte(at))
		r.do(http.MethodDelete, madeUp, team...).is(404, "no such upload")
		r.do(http.MethodDelete, madeUp+"."+seal, team...).is(404, "no such upload")
	}
	r.do(http.MethodDelete, "/v2/"+rigHost+"/open/tool/blobs/uploads/"+id, team...).is(404, "no such upload")
	mount := base64.RawURLEncoding.EncodeToString([]byte("/v2/team/app/blobs/uploads/one?mount=x"))
	r.do(http.MethodPost, "blobs/uploads/"+mount, team...).is(404, "no such upload")
	r.asked(0, "DELETE")

	r.restart() // as a replica with the same CA
	r.do(http.MethodDelete, location, team...)
	r.asked(1, "DELETE /v2/team/pkg/blobs/uploads/one")
}
