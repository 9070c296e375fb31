package proxy_test

import (
	"crypto"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sealgate/sealgate/e2e/testkit"
	"github.com/sealgate/sealgate/proxy"
	"github.com/sealgate/sealgate/signatures/cosign"
	"github.com/sealgate/sealgate/trust"
)

// treat puts a fault in the doorman's place for one login.
func (r *rig) treat(door *doorman, login string, fault testkit.Fault) {
	r.registry.SetFault(func(w http.ResponseWriter, request *http.Request, next http.Handler) {
		if request.Header.Get("Authorization") == basic(login) && !door.down.Load() {
			fault(w, request, next)
		} else {
			door.guard(w, request, next)
		}
	})
}

func signOnPage(contentType, page string) testkit.Fault {
	return func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
		w.Header().Set("Content-Type", contentType)
		_, _ = w.Write([]byte(page))
	}
}

func TestOnlyTheUpstreamThatSentABlobGetsItFromTheCache(t *testing.T) {
	r := newRig(t)
	image := r.signed("v1", 64)
	r.options.Upstreams[0].Name = "*.example.com"
	r.rules(trust.Rule{Images: imagesNamed("**"), AllowUnsigned: true})
	listed := ocispec.Descriptor{MediaType: image.Layer.MediaType, Digest: image.Digest, Size: image.Size}
	decoy := testkit.JSON(map[string]any{
		"schemaVersion": 2, "mediaType": image.MediaType, "config": image.Config, "layers": []ocispec.Descriptor{image.Layer, listed},
	})
	r.intercept("/decoy/", func(w http.ResponseWriter, request *http.Request, _ http.Handler) {
		switch {
		case strings.Contains(request.URL.Path, "/manifests/"):
			_, _ = w.Write(decoy)
		case request.Method == http.MethodHead:
			w.Header().Set("Content-Type", "application/octet-stream")
		default:
			w.WriteHeader(http.StatusNotFound)
		}
	})
	const otherHost, sameHost = "/v2/other.example.com/decoy/", "/v2/" + rigHost + "/decoy/"
	layer := "blobs/" + image.Layer.Digest.String()
	r.get(otherHost + "manifests/v1").is(200)
	r.do(http.MethodHead, otherHost+layer).is(200) // before it is cached, which must earn nothing for later
	r.pull("v1", image)
	r.get(otherHost + layer).is(404)
	r.get(otherHost + "blobs/" + image.Digest.String()).is(404)

	r.get(sameHost + "manifests/v1").is(200)
	r.get(sameHost + layer).serves(image.Layer.Digest)
}

func TestAnotherLoginsAnswerDropsNoRecord(t *testing.T) {
	for name, answer := range map[string]testkit.Fault{
		"hidden":     testkit.Fail("", http.StatusNotFound),
		"no access":  testkit.Fail("", http.StatusForbidden),
		"a web page": signOnPage("text/html", "<html>Sign in</html>"),
		"JSON":       signOnPage("application/json", `{"login":"required"}`),
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			image := r.signed("v1", 64)
			door := r.fromClient("owner:secret", "guest:secret")
			owner, guest := r.token("owner:secret", "pull"), r.token("guest:secret", "pull")
			paths := []string{"manifests/v1", "tags/list", "referrers/" + image.Digest.String()}
			for _, path := range paths {
				r.get(path, owner...).is(200)
				r.get(path, guest...).is(200)
			}
			r.treat(door, "guest:secret", answer)
			r.options.Cache.TagTTL = 0 // the records lapse, and the guest's rights do not
			r.reload()
			for _, path := range paths {
				r.get(path, guest...)
			}
			door.down.Store(true)
			r.reload()
			r.get("manifests/v1", owner...).serves(image.Digest)
			r.get("tags/list", owner...).is(200, `"v1"`)
		})
	}
}

func TestATagThatIsGoneForAnAcceptedLoginIsGoneForAll(t *testing.T) {
	r := newRig(t)
	image := r.signed("v1", 64)
	r.signed("v2", 64)
	door := r.fromClient("owner:secret", "guest:secret")
	owner, guest := r.token("owner:secret", "pull"), r.token("guest:secret", "pull")
	r.get("manifests/v1", owner...).is(200)
	r.repo.Remove(image)
	r.believeNothing()
	r.get("manifests/v1", guest...).is(404)
	door.down.Store(true)
	r.get("manifests/v1", owner...).fails()
}

func TestAThrottledLoginsStandInIsItsOwn(t *testing.T) {
	r := newRig(t)
	old := r.signed("v1", 64)
	door := r.fromClient("owner:secret", "guest:secret")
	owner, guest := r.token("owner:secret", "pull"), r.token("guest:secret", "pull")
	r.get("manifests/v1", guest...).serves(old.Digest)
	r.treat(door, "guest:secret", func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
		w.Header().Set("Retry-After", "600")
		w.WriteHeader(http.StatusTooManyRequests)
	})
	moved := r.signed("v1", 64)
	r.backdate(90 * time.Minute)
	r.reload()
	r.get("manifests/v1", guest...).serves(old.Digest)
	if health := r.proxy.Load().Status().Upstreams[0]; health.Error != "" {
		t.Errorf("the upstream counts as down: %s", health.Error)
	}
	if got := r.get("manifests/v1", owner...); got.header.Get("Docker-Content-Digest") != moved.Digest.String() {
		t.Errorf("the owner gets %d %s", got.status, got.body)
	}
}

func TestASignOnPageSpoilsNoOtherLoginsDownload(t *testing.T) {
	r := newRig(t)
	image := r.signed("v1", 1<<20)
	door := r.fromClient("owner:secret", "guest:secret")
	owner, guest := r.token("owner:secret", "pull"), r.token("guest:secret", "pull")
	r.get("manifests/v1", owner...).is(200)
	r.get("manifests/v1", guest...).is(200)
	started, joined := make(chan struct{}), make(chan struct{})
	begin := sync.OnceFunc(func() { close(started) })
	r.treat(door, "guest:secret", func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
		_, _ = w.Write([]byte("<html>Sign in"))
		_ = http.NewResponseController(w).Flush()
		begin()
		<-joined
	})
	var pulls sync.WaitGroup
	pulls.Go(func() { r.blob(image.Layer, guest...).fails() })
	<-started
	pulls.Go(func() { r.blob(image.Layer, owner...).serves(image.Layer.Digest) })
	time.Sleep(200 * time.Millisecond) // to let it join the download; if it is late, it starts its own
	close(joined)
	pulls.Wait()
	waitUntil(t, "the owner's download is stored", func() bool { return r.stores(image.Layer.Digest) })
}

func TestDockersOneLoginGoesToNoHostOfAPattern(t *testing.T) {
	r := newRig(t)
	image := r.signed("v1", 64)
	r.options.Upstreams[0].Name = "*.example.com"
	r.fromClient("team:secret")
	team := r.token("team:secret", "pull")
	r.get("manifests/v1", team...).is(401)
	r.get("manifests/v1?ns=", team...).is(401)
	r.get("/v2/team/app/manifests/v1?ns="+rigHost, team...).serves(image.Digest)
}

func TestALoginGoesToNoOtherUpstream(t *testing.T) {
	r := newRig(t)
	other := testkit.NewRegistry(t.TempDir())
	t.Cleanup(other.Close)
	other.SetFault(func(w http.ResponseWriter, request *http.Request, _ http.Handler) {
		if sent := request.Header.Get("Authorization"); sent != "" {
			t.Errorf("it was sent %s", strconv.Quote(sent))
		}
		w.Header().Set("WWW-Authenticate", `Basic realm="other"`)
		w.WriteHeader(http.StatusUnauthorized)
	})
	r.signed("v1", 64)
	r.options.Upstreams = append(r.options.Upstreams, proxy.Upstream{
		Name: "other.example.com", URL: testkit.Must(url.Parse(other.URL)), FromClient: true,
	})
	r.fromClient("team:secret")
	r.rules(ruleRequiring(testkit.Must(cosign.New(cosign.Options{
		Keys: []crypto.PublicKey{r.key.Public()}, Repository: "other.example.com/signatures",
	}))))
	r.get("manifests/v1", r.token("team:secret", "pull")...).is(502, "needs credentials")
}
