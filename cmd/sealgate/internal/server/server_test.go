package server

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"golang.org/x/crypto/bcrypt"

	"github.com/sealgate/sealgate/config"
	"github.com/sealgate/sealgate/e2e/testkit"
)

// running is a server whose log goes to a file in its folder.
type running struct {
	*testing.T
	dir, registry, admin string
	hangups              chan os.Signal
	stop                 func() // as SIGTERM does
	client               *http.Client
	upstream             *testkit.Registry
	image                testkit.Image
}

func prepare(t *testing.T) *running {
	t.Parallel()
	r := &running{T: t, dir: t.TempDir(), hangups: make(chan os.Signal), client: &http.Client{Transport: &http.Transport{}}, upstream: testkit.NewRegistry(t.TempDir())}
	t.Cleanup(r.upstream.Close)
	key := testkit.NewCosignKey()
	r.image = r.upstream.Repository("app").PushImage("v1")
	key.Sign(r.upstream.Repository("app"), r.image)
	r.write("cosign.pub", string(key.PEM()))
	return r
}

func (r *running) write(name, content string) {
	testkit.Check(os.WriteFile(filepath.Join(r.dir, "new"), []byte(content), 0o600))
	testkit.Check(os.Rename(filepath.Join(r.dir, "new"), filepath.Join(r.dir, name)))
}

func (r *running) configure(firstRule, more string) {
	r.write("sealgate.yaml", fmt.Sprintf(`version: 1
listen: 127.0.0.1:0
admin: 127.0.0.1:0
cache: {dir: cache}
upstreams: [{name: a.io, default: true, url: %q}]
signers: {release: {cosign: {key: cosign.pub}}}
rules: [%s {images: ["**"], require: release}]
%s`, r.upstream.URL, firstRule, more))
}

func (r *running) start(scheme string) {
	log := testkit.Must(os.Create(filepath.Join(r.dir, "log")))
	ctx, stop := context.WithCancel(context.Background())
	r.stop = stop
	ended := make(chan error)
	s := &Server{Loader: &config.Loader{Path: filepath.Join(r.dir, "sealgate.yaml")}, Log: slog.New(slog.NewTextHandler(log, nil)), Reload: r.hangups}
	go func() { ended <- s.Run(ctx) }()
	r.Cleanup(func() {
		r.client.CloseIdleConnections()
		stop()
		testkit.Check(<-ended)
		log.Close()
	})
	r.awaitLog("for=registry", 1)
	addresses := regexp.MustCompile(`address=(\S+)`).FindAllStringSubmatch(r.log(), 2)
	r.admin, r.registry = "http://"+addresses[0][1], scheme+"://"+addresses[1][1]+"/v2/app/"
}

func (r *running) log() string { return string(testkit.Must(os.ReadFile(filepath.Join(r.dir, "log")))) }

func (r *running) awaitLog(text string, times int) {
	r.Helper()
	for deadline := time.Now().Add(time.Minute); strings.Count(r.log(), text) < times; time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			r.Fatalf("the log does not say %q %d times:\n%s", text, times, r.log())
		}
	}
}

// applying makes a change, and waits for the reload that it must cause.
func (r *running) applying(change func()) {
	r.Helper()
	const applied = `msg="policy in force"`
	before := strings.Count(r.log(), applied)
	change()
	r.awaitLog(applied, before+1)
}

func (r *running) expect(url string, status int, words string, adjust ...func(*http.Request)) {
	r.Helper()
	request := testkit.Must(http.NewRequest(http.MethodGet, url, nil))
	for _, change := range adjust {
		change(request)
	}
	response, err := r.client.Do(request)
	if err != nil {
		r.Errorf("%s: %v", url, err)
		return
	}
	defer response.Body.Close()
	if body := testkit.Must(io.ReadAll(response.Body)); response.StatusCode != status || !strings.Contains(string(body), words) {
		r.Errorf("%s: got %d %.300s, want %d with %q", url, response.StatusCode, body, status, words)
	}
}

func TestReloadBitesAtOnceAndSurvivesABadFile(t *testing.T) {
	r := prepare(t)
	r.configure("", "")
	r.start("http")
	manifest, layer := r.registry+"manifests/v1", r.registry+"blobs/"+r.image.Layer.Digest.String()
	r.expect(manifest, 200, "")
	r.expect(layer, 200, "")

	var pulls sync.WaitGroup
	pulls.Go(func() {
		for range 300 {
			r.expect(layer, 200, "")
		}
	})
	for range 10 {
		r.applying(func() { r.hangups <- syscall.SIGHUP })
	}
	pulls.Wait()

	for i, bad := range []string{"nonsense: true", "tls: {cert: missing, key: missing}"} {
		r.configure("", bad)
		r.awaitLog("RELOAD FAILED", i+1)
	}
	r.expect(manifest, 200, "")
	r.expect(r.admin+"/readyz", 200, "ok")
	r.expect(r.admin+"/metrics", 200, "sealgate_config_reload_failed 1")
	r.expect(r.admin+"/", 200, "The last reload failed")

	r.applying(func() { r.configure(`{images: ["**@`+r.image.Digest.String()+`"], deny: recalled},`, "") })
	r.expect(layer, 403, "recalled")
	r.expect(r.admin+"/metrics", 200, "sealgate_config_reload_failed 0")
	r.applying(func() { r.configure("", "") })
	r.expect(layer, 200, "")
	r.applying(func() { r.write("cosign.pub", string(testkit.NewCosignKey().PEM())) })
	r.expect(layer, 403, "no signature by release")
	r.expect(manifest, 403, "no signature by release")
}

func TestCertificatesAndPasswordsReload(t *testing.T) {
	r := prepare(t)
	issue := func() *x509.CertPool {
		ca, roots := testkit.NewCA("https"), x509.NewCertPool()
		cert := ca.Issue("server", func(c *x509.Certificate) { c.IPAddresses, c.ExtKeyUsage = []net.IP{{127, 0, 0, 1}}, nil })
		r.write("tls.pem", string(cert.PEM())+string(cert.KeyPEM()))
		roots.AddCert(ca.Certificate)
		return roots
	}
	hash := string(testkit.Must(bcrypt.GenerateFromPassword([]byte("pw"), bcrypt.MinCost)))
	as := func(user string) func(*http.Request) { return func(r *http.Request) { r.SetBasicAuth(user, "pw") } }
	r.client.Transport = &http.Transport{TLSClientConfig: &tls.Config{RootCAs: issue()}}
	r.write("htpasswd", "ops:"+hash+"\nweb:"+hash)
	r.configure("", "tls: {cert: tls.pem, key: tls.pem}\nauth: {htpasswd: htpasswd, admins: {users: [ops]}}")
	r.start("https")
	r.expect(r.registry+"manifests/v1", 200, "", as("web"))
	r.expect(r.admin+"/metrics", 200, `sealgate_certificate_expiry_timestamp_seconds{setting="tls"} `)
	r.expect(r.admin+"/", 200, "own certificate")

	fromAfar := func(r *http.Request) { r.Host = "sealgate.example.com" }
	r.expect(r.admin+"/healthz", 200, "ok", fromAfar)
	r.expect(r.admin+"/", 401, "", fromAfar)
	r.expect(r.admin+"/", 401, "", func(r *http.Request) { r.Header.Set("X-Forwarded-For", "192.0.2.1") })
	r.expect(r.admin+"/", 403, "", fromAfar, as("web"))
	r.expect(r.admin+"/", 200, "Policy in force", fromAfar, as("ops"))

	r.client.CloseIdleConnections()
	r.applying(func() { r.client.Transport = &http.Transport{TLSClientConfig: &tls.Config{RootCAs: issue()}} })
	r.expect(r.registry+"manifests/v1", 200, "", as("web"))
	r.applying(func() { r.write("htpasswd", "ops:"+hash) })
	r.expect(r.registry+"manifests/v1", 401, "", as("web"))
}

func TestReadinessFailsWhilePullsAreStillTaken(t *testing.T) {
	r := prepare(t)
	r.configure("", "shutdownDelay: 3s")
	r.start("http")
	r.stop()
	r.awaitLog("shutting down", 1)
	r.expect(r.admin+"/readyz", 503, "")
	r.expect(r.registry+"manifests/v1", 200, "")
}

func TestWithNoAuditLogRefusalsGoToTheLog(t *testing.T) {
	r := prepare(t)
	r.upstream.Repository("app").PushImage("unsigned")
	r.configure("", "trustedProxies: [127.0.0.1]")
	r.start("http")
	r.expect(r.registry+"manifests/v1", 200, "")
	r.expect(r.registry+"manifests/unsigned", 403, "", func(r *http.Request) { r.Header.Set("X-Forwarded-For", "192.0.2.7") })
	r.expect(r.registry+"manifests/v1?ns=b.io", 403, "")
	r.awaitLog("pull refused", 2)
	if log := r.log(); !strings.Contains(log, "address=192.0.2.7") || !strings.Contains(log, "b.io/app") || strings.Contains(log, "a.io/app:v1") {
		t.Errorf("the log is:\n%s", log)
	}
}

func TestOneBadJobBehindABalancerLocksOutNoOther(t *testing.T) {
	r := prepare(t)
	r.write("htpasswd", "ci:"+string(testkit.Must(bcrypt.GenerateFromPassword([]byte("right"), bcrypt.MinCost))))
	r.configure("", "trustedProxies: [127.0.0.0/8]\nauth: {htpasswd: htpasswd}")
	r.start("http")
	job := func(address, password string) func(*http.Request) {
		return func(r *http.Request) {
			r.Header.Set("X-Forwarded-For", address)
			r.SetBasicAuth("ci", password)
		}
	}
	for i := range 10 {
		r.expect(r.registry+"manifests/v1", 401, "", job("192.0.2.1", fmt.Sprint("wrong", i)))
	}
	r.expect(r.registry+"manifests/v1", 429, "", job("192.0.2.1", "right"))
	r.expect(r.registry+"manifests/v1", 200, "", job("192.0.2.2", "right"))
}

func TestAnUnlistedBlobIsCountedAndExplained(t *testing.T) {
	r := prepare(t)
	r.configure("", "")
	r.start("http")
	layer := r.registry + "blobs/" + r.image.Layer.Digest.String()
	r.expect(layer, 404, "")
	r.awaitLog("behind a balancer", 1)
	r.expect(r.registry+"manifests/v1", 200, "")
	r.expect(layer, 200, "")
	r.expect(r.admin+"/metrics", 200, "\nsealgate_unlisted_blobs_total 1\n")
	hash := regexp.MustCompile(`hash=(\w+)`).FindStringSubmatch(r.log())[1]
	r.expect(r.admin+"/metrics", 200, fmt.Sprintf("\nsealgate_config_info{hash=%q} 1\n", hash))
}
