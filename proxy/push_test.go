package proxy_test

import (
	"bytes"
	"encoding/base64"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/opencontainers/go-digest"
	"oras.land/oras-go/v2/registry/remote/auth"

	"github.com/sealgate/sealgate/e2e/testkit"
)

// pusher turns pushes on, for the login team:secret.
func (r *rig) pusher() *doorman {
	r.options.Upstreams[0].Push = true
	return r.fromClient("team:secret")
}

// throughProxy returns team/app as that login sees it.
func (r *rig) throughProxy() *testkit.Repository {
	repository := r.registry.Repository("team/app")
	repository.Reference.Registry, repository.Reference.Repository = r.server.Listener.Addr().String(), rigApp
	repository.Client = &auth.Client{
		Client: r.server.Client(), Cache: auth.NewCache(),
		Credential: auth.StaticCredential(repository.Reference.Registry, auth.Credential{Username: "team", Password: "secret"}),
	}
	return repository
}

// send is do with a body.
func (r *rig) send(method, path string, body []byte, header ...string) reply {
	p := reply{t: r.T, asked: method + " " + path}
	if !strings.HasPrefix(path, "/") {
		path = "/v2/" + rigApp + "/" + path
	}
	request := testkit.Must(http.NewRequestWithContext(r.Context(), method, r.server.URL+path, bytes.NewReader(body)))
	for i := 0; i < len(header); i += 2 {
		request.Header.Set(header[i], header[i+1])
	}
	response, err := r.server.Client().Do(request)
	testkit.Check(err)
	defer response.Body.Close()
	p.status, p.header = response.StatusCode, response.Header
	p.body, p.cut = io.ReadAll(response.Body)
	return p
}

func TestAPushGoesUpstreamAndCountsAtOnce(t *testing.T) {
	r := newRig(t)
	old := r.signed("v1", 64)
	r.pusher()
	through := r.throughProxy()
	team := r.token("team:secret", "pull")
	r.get("manifests/v1", team...).serves(old.Digest)

	image := through.PushSized("v1", "amd64", 1<<20)
	r.get("manifests/v1", team...).denied("no signature")
	r.blob(image.Layer, team...).fails()
	first, second := r.key.SignBundle(through, image), testkit.NewCosignKey().SignBundle(through, image)
	r.get("manifests/v1", team...).serves(image.Digest)
	r.blob(image.Layer, team...).serves(image.Layer.Digest)
	r.emptyCache() // the upstream has no referrers API, so only the fallback tag leads to them
	r.get("referrers/"+image.Digest.String(), team...).is(200, first.Digest.String(), second.Digest.String())
}

func TestAnUploadGoesOnAtAnotherReplica(t *testing.T) {
	r := newRig(t)
	r.pusher()
	team, data := r.token("team:secret", "pull,push"), testkit.Random(1000)
	step := func(method, path string, body []byte, want int) string {
		t.Helper()
		r.restart()
		return r.send(method, path, body, team...).is(want).header.Get("Location")
	}
	location := step(http.MethodPost, "/v2/"+rigApp+"/blobs/uploads/", nil, 202)
	location = step(http.MethodPatch, location, data, 202)
	location = step(http.MethodGet, location, nil, 204)
	step(http.MethodPut, location+"?digest="+digest.FromString("other").String(), nil, 400)
}

func TestPushingReadsNoRefusedContent(t *testing.T) {
	r := newRig(t)
	refused := r.repo.PushImage("unsigned")
	r.pusher()
	pusher, reader, layer := r.token("team:secret", "pull,push"), r.token("team:secret", "pull"), "blobs/"+refused.Layer.Digest.String()
	r.do(http.MethodHead, layer, pusher...).is(200)
	r.do(http.MethodHead, layer, reader...).is(404)
	r.do(http.MethodHead, "blobs/"+digest.FromString("absent").String(), pusher...).is(404)
	r.do(http.MethodHead, "manifests/unsigned", pusher...).is(404)
	r.get(layer, pusher...).is(404)
	r.get("manifests/unsigned", pusher...).denied()
	for _, at := range []string{"/v2/team/app/" + layer, "/v2/team/app/blobs/uploads/../" + refused.Layer.Digest.String()} {
		r.get("blobs/uploads/"+base64.RawURLEncoding.EncodeToString([]byte(at)), pusher...).is(404, "BLOB_UPLOAD_UNKNOWN")
	}
	mount := "/v2/" + rigHost + "/open/tool/blobs/uploads/?from=team/app&mount=" + refused.Layer.Digest.String()
	r.do(http.MethodPost, mount, pusher...).is(202)
	r.do(http.MethodDelete, "manifests/"+refused.Digest.String(), pusher...).is(405)
}

func TestAPushNeedsPushAndTheUpstreamsConsent(t *testing.T) {
	r := newRig(t)
	r.fromClient("team:secret")
	r.do(http.MethodPost, "blobs/uploads/", r.token("team:secret", "push")...).is(405)
	r.pusher()
	r.do(http.MethodPost, "blobs/uploads/", r.token("team:wrong", "push")...).is(401)
	if challenge := r.do(http.MethodPost, "blobs/uploads/").is(401).header.Get("WWW-Authenticate"); !strings.Contains(challenge, ":pull,push") {
		t.Errorf("the challenge is %s", challenge)
	}
}

func TestAPushersLookIsNeverAnsweredFromTheCache(t *testing.T) {
	for name, header := range map[string]func(*rig) []string{
		"a token for pushes": func(r *rig) []string { return r.token("team:secret", "pull,push") },
		"a password":         func(*rig) []string { return []string{"Authorization", basic("team:secret")} },
		"no header":          func(*rig) []string { return nil },
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			old := r.signed("v1", 64)
			r.pusher()
			r.registry.SetFault(nil)
			r.pull("v1", old)
			moved := r.signed("v1", 64)
			r.do(http.MethodHead, "manifests/v1", header(r)...).is(200).has("Docker-Content-Digest", moved.Digest.String())
			r.repo.Remove(old)
			r.do(http.MethodHead, "manifests/"+old.Digest.String(), header(r)...).fails()
			testkit.Check(r.repo.Blobs().Delete(t.Context(), old.Layer))
			r.do(http.MethodHead, "blobs/"+old.Layer.Digest.String(), header(r)...).fails()
		})
	}
}

func TestALookWithNoTokenIsAskedForOneInPlaceOfARefusal(t *testing.T) {
	r := newRig(t)
	good := r.signed("good", 64)
	r.repo.PushImage("v1")
	r.pusher()
	r.registry.SetFault(nil)
	r.pull("good", good)
	r.do(http.MethodHead, "manifests/v1").is(401)
	r.do(http.MethodHead, "manifests/v1", r.token("", "pull,push")...).is(404)
	r.do(http.MethodHead, "manifests/v1", r.token("", "pull")...).is(403)

	r.registry.SetFault(testkit.Fail("", http.StatusProxyAuthRequired))
	r.do(http.MethodHead, "manifests/good").is(401)
	r.do(http.MethodHead, "manifests/good", r.token("", "pull,push")...).is(502)
	r.do(http.MethodHead, "manifests/good", r.token("", "pull")...).is(200)
}

func TestAPushThatFailsDropsNothing(t *testing.T) {
	for _, status := range []int{http.StatusForbidden, http.StatusTooManyRequests, http.StatusServiceUnavailable, http.StatusBadGateway} {
		t.Run(http.StatusText(status), func(t *testing.T) {
			r := newRig(t)
			old, other := r.signed("v1", 64), r.signed("", 64)
			door := r.pusher()
			team := r.token("team:secret", "pull")
			r.get("manifests/v1", team...).serves(old.Digest)
			r.treat(door, "team:secret", testkit.Fail("", status))
			r.put("v1", other, team...).fails()
			door.down.Store(true)
			r.get("manifests/v1", team...).serves(old.Digest)
		})
	}
}

func TestAPushWhoseAnswerIsLostCounts(t *testing.T) {
	r := newRig(t)
	old, other := r.signed("v1", 64), r.signed("", 64)
	door := r.pusher()
	team := r.token("team:secret", "pull")
	r.get("manifests/v1", team...).serves(old.Digest)
	r.treat(door, "team:secret", func(w http.ResponseWriter, request *http.Request, next http.Handler) {
		next.ServeHTTP(httptest.NewRecorder(), request)
		w.WriteHeader(http.StatusGatewayTimeout)
	})
	r.put("v1", other, team...).fails()
	r.registry.SetFault(door.guard)
	waitUntil(t, "the pushed image is served", func() bool { return bytes.Equal(r.get("manifests/v1", team...).body, other.Raw) })
}

// delayOnce holds back the answer to the first request that matches, until the function that it returns is called.
func (r *rig) delayOnce(method, suffix string) (asked <-chan struct{}, release func()) {
	arrived, released := make(chan struct{}), make(chan struct{})
	var taken atomic.Bool
	r.registry.SetFault(func(w http.ResponseWriter, request *http.Request, next http.Handler) {
		if request.Method != method || !strings.HasSuffix(request.URL.Path, suffix) || taken.Swap(true) {
			next.ServeHTTP(w, request)
			return
		}
		answer := httptest.NewRecorder()
		next.ServeHTTP(answer, request)
		close(arrived)
		<-released
		maps.Copy(w.Header(), answer.Header())
		w.WriteHeader(answer.Code)
		_, _ = answer.Body.WriteTo(w)
	})
	return arrived, func() { close(released) }
}

func TestALookUpInFlightDoesNotBringTheOldTagBack(t *testing.T) {
	r := newRig(t)
	r.signed("v1", 64)
	pushed := r.signed("", 64)
	r.pusher()
	team := r.token("team:secret", "pull")
	asked, release := r.delayOnce(http.MethodGet, "/manifests/v1")
	var earlier sync.WaitGroup
	earlier.Go(func() { r.get("manifests/v1", team...).is(200) })
	<-asked
	r.put("v1", pushed, team...).is(201)
	r.get("manifests/v1", team...).serves(pushed.Digest)
	release()
	earlier.Wait()
	r.get("manifests/v1", team...).serves(pushed.Digest)
	r.restart()
	r.get("manifests/v1", team...).serves(pushed.Digest)
}

func TestOneSlowListOfReferrersHoldsUpNoOther(t *testing.T) {
	r := newRig(t)
	slow, other := r.repo.PushImage(""), r.repo.PushImage("")
	r.pusher()
	asked, release := r.delayOnce(http.MethodGet, "-"+slow.Digest.Encoded())
	var earlier sync.WaitGroup
	earlier.Go(func() { r.key.SignBundle(r.throughProxy(), slow) })
	<-asked
	r.key.SignBundle(r.throughProxy(), other)
	release()
	earlier.Wait()
	r.get("manifests/" + other.Digest.String()).serves(other.Digest)
	r.get("manifests/" + slow.Digest.String()).serves(slow.Digest)
}
