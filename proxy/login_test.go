package proxy_test

import (
	"encoding/base64"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/crypto/bcrypt"

	"github.com/sealgate/sealgate/e2e/testkit"
	"github.com/sealgate/sealgate/middleware"
)

func basic(login string) string { return "Basic " + base64.StdEncoding.EncodeToString([]byte(login)) }

// doorman is a fault that keeps team/app for some logins, and leaves other repositories public.
type doorman struct {
	sync.Map     // the logins that are let in, as headers
	refusal  int // for any other login
	down     atomic.Bool
}

func (d *doorman) guard(w http.ResponseWriter, r *http.Request, next http.Handler) {
	sent := r.Header.Get("Authorization")
	_, isLetIn := d.Load(sent)
	switch isPrivate := strings.Contains(r.URL.Path, "/team/app/") || r.URL.Path == "/v2/"; {
	case d.down.Load():
		w.WriteHeader(http.StatusProxyAuthRequired) // an outage that is not retried
	case isLetIn, !isPrivate:
		next.ServeHTTP(w, r)
	case sent == "":
		w.Header().Set("WWW-Authenticate", `Basic realm="upstream"`)
		w.WriteHeader(http.StatusUnauthorized)
	default:
		w.WriteHeader(d.refusal)
	}
}

// fromClient has the upstream use its clients' logins, and let in these.
func (r *rig) fromClient(logins ...string) *doorman {
	d := &doorman{refusal: http.StatusUnauthorized}
	for _, login := range logins {
		d.Store(basic(login), true)
	}
	r.registry.SetFault(d.guard)
	r.options.Upstreams[0].FromClient = true
	r.reload()
	return d
}

// token fetches one as docker does, and returns the header to send.
func (r *rig) token(login, actions string) []string {
	r.Helper()
	var header []string
	if login != "" {
		header = []string{"Authorization", basic(login)}
	}
	var granted struct{ Token string }
	r.get("/v2/token?scope=repository:team/app:"+actions, header...).decode(&granted)
	return []string{"Authorization", "Bearer " + granted.Token}
}

func TestTheCacheIsForThoseWhomTheUpstreamLetsIn(t *testing.T) {
	for _, refusal := range []int{401, 403, 404} {
		t.Run(http.StatusText(refusal), func(t *testing.T) {
			r := newRig(t)
			image := r.signed("v1", 64)
			r.repo.PushImage("unsigned")
			r.fromClient("team:first-secret", "ci:second-secret").refusal = refusal
			team := r.token("team:first-secret", "pull")
			paths := []string{
				"manifests/v1", "manifests/" + image.Digest.String(), "blobs/" + image.Layer.Digest.String(), "tags/list",
				"referrers/" + image.Digest.String(), "manifests/" + testkit.CosignTag(image, "sig"),
				"/extensions/v2/" + rigApp + "/signatures/" + image.Digest.String(),
			}
			for _, path := range paths {
				r.get(path, team...).is(200)
			}
			r.get("manifests/unsigned", team...).denied("no signature")
			r.get("manifests/absent", team...).is(404)

			for _, other := range [][]string{nil, r.token("", "pull"), r.token("team:wrong", "pull"), {"Authorization", basic("other:first-secret")}} {
				for _, path := range append(paths, "manifests/unsigned") {
					got := r.get(path, other...)
					if (got.status != 401 && got.status != 404) || strings.Contains(string(got.body), "signature by") {
						t.Errorf("%s with %v: %d %s", path, other, got.status, got.body)
					}
				}
			}
			r.restart()
			downloads := r.registry.Count("GET", image.Layer.Digest.String())
			r.blob(image.Layer, r.token("ci:second-secret", "pull")...).serves(image.Layer.Digest)
			r.asked(downloads, "GET", image.Layer.Digest.String())
			r.get("manifests/v1", team...).serves(image.Digest) // the token is an earlier process's
			for name := range r.files("") {
				if data, _ := os.ReadFile(name); strings.Contains(string(data), "first-secret") {
					t.Errorf("%s has a password", name)
				}
			}
		})
	}
}

func TestTheChallengeIsBearerAndPublicImagesNeedNoLogin(t *testing.T) {
	r := newRig(t)
	public := r.registry.Repository("open/tool")
	tool := public.PushImage("v1")
	r.key.Sign(public, tool)
	r.fromClient("team:secret")
	r.get("/v2/").is(401).has("WWW-Authenticate", `Bearer realm="`+r.server.URL+`/v2/token",service="sealgate"`)
	r.get("/v2/", r.token("", "pull")...).is(200)
	for _, anonymous := range [][]string{nil, r.token("", "pull")} {
		r.get("/v2/"+rigHost+"/open/tool/manifests/v1", anonymous...).serves(tool.Digest)
	}
	if challenge := r.tag("v1").is(401).header.Get("WWW-Authenticate"); !strings.HasSuffix(challenge, `scope="repository:`+rigApp+`:pull"`) {
		t.Errorf("the challenge is %s", challenge)
	}
	r.get("/v2/token", "Authorization", basic("team:wrong")).is(401, "turned down")
	r.get("/v2/token", "Authorization", basic("team:secret")).is(200)
}

func TestAnAcceptanceLastsForItsLifetimes(t *testing.T) {
	r := newRig(t)
	image := r.signed("v1", 64)
	door := r.fromClient("team:secret", "late:secret")
	team := r.token("team:secret", "pull")
	r.get("manifests/v1", team...).is(200)
	r.believeNothing()

	door.down.Store(true)
	r.get("manifests/v1", team...).serves(image.Digest)
	r.get("manifests/v1", r.token("late:secret", "pull")...).is(502)
	door.down.Store(false)
	door.Delete(basic("team:secret"))
	waitUntil(t, "the withdrawal counts", func() bool { return r.get("manifests/v1", team...).status == 401 })
	door.down.Store(true)
	r.get("manifests/v1", team...).is(502)
}

func TestOneClientsFailureIsNotAnothers(t *testing.T) {
	r := newRig(t)
	image := r.signed("v1", 300<<10)
	door := r.fromClient("first:secret", "second:secret")
	first, second := r.token("first:secret", "pull"), r.token("second:secret", "pull")
	r.get("manifests/v1", first...).is(200)
	r.get("manifests/v1", second...).is(200)

	started, joined := make(chan struct{}), make(chan struct{})
	begin := sync.OnceFunc(func() { close(started) })
	r.registry.SetFault(func(w http.ResponseWriter, request *http.Request, next http.Handler) {
		if request.Header.Get("Authorization") != basic("first:secret") {
			door.guard(w, request, next)
			return
		}
		begin()
		<-joined
		w.Header().Set("Retry-After", "600")
		w.WriteHeader(http.StatusTooManyRequests)
	})
	var pulls sync.WaitGroup
	pulls.Go(func() {
		if got := r.blob(image.Layer, first...); got.status != 429 { // on a busy machine, the other's download may end first
			got.serves(image.Layer.Digest)
		}
	})
	<-started
	pulls.Go(func() { r.blob(image.Layer, second...).serves(image.Layer.Digest) })
	time.Sleep(200 * time.Millisecond) // to let it join the download; if it is late, it starts its own
	close(joined)
	pulls.Wait()
	r.get("tags/list", second...).is(200)
}

func TestAPasswordIsTakenInPlainOnlyOnLoopback(t *testing.T) {
	r := newRig(t)
	r.signed("v1", 64)
	r.fromClient("team:secret")
	ask := func(path string, header ...string) *httptest.ResponseRecorder {
		request, recorded := httptest.NewRequest(http.MethodGet, path, nil), httptest.NewRecorder() // from a documentation address
		if len(header) > 0 {
			request.Header.Set(header[0], header[1])
		}
		r.proxy.Load().ServeHTTP(recorded, request)
		return recorded
	}
	if got := ask("/v2/"); got.Code != 200 {
		t.Errorf("a login is invited: %d", got.Code)
	}
	for _, path := range []string{"/v2/token", "/v2/" + rigApp + "/manifests/v1"} {
		if got := ask(path, "Authorization", basic("team:secret")); got.Code != 403 || !strings.Contains(got.Body.String(), "only on loopback") {
			t.Errorf("%s: %d %s", path, got.Code, got.Body)
		}
	}
	r.asked(0)
}

func TestSealgatesOwnPasswordNeverReachesAnUpstream(t *testing.T) {
	r := newRig(t)
	r.signed("v1", 64)
	r.fromClient("node:secret")
	hash := testkit.Must(bcrypt.GenerateFromPassword([]byte("secret"), bcrypt.MinCost))
	auth := testkit.Must(middleware.NewAuthenticator(middleware.AuthOptions{Htpasswd: append([]byte("node:"), hash...)}))
	r.server.Config.Handler = auth.Wrap(r.proxy.Load())
	r.get("/v2/", "Authorization", basic("node:secret")).is(200)
	r.get("manifests/v1", "Authorization", basic("node:secret")).is(401, "needs credentials")
}

func TestALoginPageIsNoAccess(t *testing.T) {
	for _, page := range []string{"<html>Sign in</html>", `{"login":"required"}`, ""} {
		t.Run(page, func(t *testing.T) {
			r := newRig(t)
			image := r.signed("v1", 64)
			door := r.fromClient("team:secret")
			r.registry.SetFault(func(w http.ResponseWriter, request *http.Request, next http.Handler) {
				switch {
				case request.URL.Path == "/login":
					_, _ = w.Write([]byte(page))
				case request.Header.Get("Authorization") == basic("team:wrong"):
					http.Redirect(w, request, "/login", http.StatusFound)
				default:
					door.guard(w, request, next)
				}
			})
			team, stranger := r.token("team:secret", "pull"), r.token("team:wrong", "pull")
			for _, path := range []string{"manifests/v1", "blobs/" + image.Layer.Digest.String(), "tags/list", "referrers/" + image.Digest.String()} {
				r.get(path, team...).is(200)
				r.get(path, stranger...).is(401)
			}
		})
	}
}
