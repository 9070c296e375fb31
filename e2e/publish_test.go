//go:build e2e

package e2e

import (
	"context"
	"encoding/base64"
	"fmt"
	"net/http"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/opencontainers/go-digest"

	"github.com/sealgate/sealgate/e2e/testkit"
)

const (
	teamLogin = "team:team-password"
	unsigned  = "no signature by release"
)

// publishThroughProxy serves a forward proxy that takes pushes, and returns a world whose commands use it. They
// have the login of "team". Every answer is believed for an hour, so only a push can make the proxy forget one.
func (w *world) publishThroughProxy() *world {
	config := w.writef("sealgate.yaml", `version: 1
auditLog: audit.log
cache: {tagTTL: 1h, verdictTTL: 1h, refusalTTL: 1h}
forwardProxy: {ca: {cert: ca/ca.crt, key: ca/ca.key}}
upstreams: [{name: %s, auth: {fromClient: true}, push: true}]
signers: {release: {cosign: {key: cosign.pub}}}
rules: [{images: ["**"], require: release}]`, upstreamName)
	w.run("sealgate", "ca", "create", "--output", "ca")
	w.serve(config)
	dropIn := w.run("sealgate", "client-config", "docker")
	publisher := w.withSetup(strings.ReplaceAll(dropIn, "/etc/sealgate/ca.crt", w.path("ca/ca.crt")))
	logins := w.writef(".docker/config.json", `{"auths": {%q: {"auth": %q}}}`,
		upstreamName, base64.StdEncoding.EncodeToString([]byte(teamLogin)))
	publisher.env = append(publisher.env, "REGISTRY_AUTH_FILE="+logins, "DOCKER_CONFIG="+w.path(".docker"))
	return publisher
}

// requireLoginsToPush makes the upstream a public one with tokens: anyone may read, and only "team" may write.
func (w *world) requireLoginsToPush() {
	w.registry.SetFault(func(rw http.ResponseWriter, r *http.Request, next http.Handler) {
		token, hasToken := strings.CutPrefix(r.Header.Get("Authorization"), "Bearer ")
		reads := r.Method == http.MethodGet || r.Method == http.MethodHead
		switch user, password, _ := r.BasicAuth(); {
		case r.URL.Path == "/token" && user+":"+password == teamLogin:
			fmt.Fprint(rw, `{"token": "for-the-team"}`)
		case r.URL.Path == "/token":
			fmt.Fprint(rw, `{"token": "for-anyone"}`)
		case token == "for-the-team", hasToken && reads:
			next.ServeHTTP(rw, r)
		default:
			rw.Header().Set("WWW-Authenticate", `Bearer realm="https://`+upstreamName+`/token",service="upstream"`)
			rw.WriteHeader(http.StatusUnauthorized)
		}
	})
}

// atUpstream returns what a tag names there, past the proxy and the logins.
func (w *world) atUpstream(repository, tag string) digest.Digest {
	w.Helper()
	found, err := w.registry.Repository(repository).Resolve(context.Background(), tag)
	if err != nil {
		w.Fatalf("the upstream lacks %s:%s: %v", repository, tag, err)
	}
	return found.Digest
}

// buildAndPush has podman push a new image as the tag v1 of a new repository, and returns its name by digest.
func (w *world) buildAndPush(repository string) string {
	name, podman := upstreamName+"/"+repository, w.podman(nil)
	w.write("context/file", testkit.Random(64))
	w.write("context/Dockerfile", []byte("FROM scratch\nCOPY file /\n"))
	w.run(podman.with("build", "-t", name+":v1", "context")...)
	w.run(podman.with("push", name+":v1")...)
	return name + "@" + w.atUpstream(repository, "v1").String()
}

func TestPushSignAndPull(t *testing.T) {
	w := newWorld(t, "podman", "cosign", "skopeo")
	sign := w.cosign()
	w.requireLoginsToPush()
	publisher := w.publishThroughProxy()
	const tagged = upstreamName + "/team/app:v1"
	pinned := publisher.buildAndPush("team/app")
	pull := w.podman(nil).with("pull", tagged)

	t.Log("the pusher alone may read the manifest back, and that admits nothing")
	publisher.run("skopeo", "inspect", "--raw", "docker://"+pinned)
	publisher.fails(unsigned, "skopeo", "inspect", "--raw", "--no-creds", "docker://"+pinned)
	publisher.fails(unsigned, pull...)
	publisher.fails("403", w.podman(nil).with("pull", pinned)...)

	t.Log("cosign signs by digest, in its default format, and the refusal ends at once")
	publisher.fails("by digest", sign.with(tagged)...)
	publisher.run(sign.with(pinned)...)
	publisher.run(pull...)
	publisher.run(cosignVerify.with(tagged)...)

	t.Log("the audit line of the pushed tag has its digest")
	isThePush := func(line string) bool {
		return strings.Contains(line, `"outcome":"pushed"`) && strings.Contains(line, `app:v1"`) &&
			strings.Contains(line, `"digest":"`+w.atUpstream("team/app", "v1").String())
	}
	if log := string(testkit.Must(os.ReadFile(w.path("audit.log")))); !slices.ContainsFunc(strings.Split(log, "\n"), isThePush) {
		t.Errorf("no such line is in:\n%s", log)
	}
}

// In cosign's older format a signer reads the signature tag, adds a layer and writes it back. One that was told
// that there is no such tag would overwrite the other's signature.
func TestASecondSignerLosesNoSignature(t *testing.T) {
	w := newWorld(t, "podman", "cosign")
	sign := client(w.cosign().with("--new-bundle-format=false"))
	w.run("cosign", "generate-key-pair", "--output-key-prefix", "builder")
	w.requireLogins()
	publisher := w.publishThroughProxy()
	pinned := publisher.buildAndPush("team/app")
	pull := w.podman(nil).with("pull", pinned)

	publisher.run(sign.with("--key", "builder.key", pinned)...) // the last --key counts
	publisher.fails("403", pull...)
	publisher.run(sign.with(pinned)...)
	publisher.run(pull...)
	for _, key := range []string{"builder.pub", "cosign.pub"} {
		publisher.run(cosignVerify.with("--new-bundle-format=false", "--key", key, pinned)...)
	}
}

func TestHelmPush(t *testing.T) {
	w := newWorld(t, "helm", "cosign")
	sign := w.cosign()
	w.requireLogins()
	publisher := w.publishThroughProxy()
	const charts = upstreamName + "/team/charts"
	w.write("web/Chart.yaml", []byte("apiVersion: v2\nname: web\nversion: 1.0.0\n"))
	w.run("helm", "package", "web")
	pull := []string{"helm", "pull", "oci://" + charts + "/web", "--version", "1.0.0", "--destination", w.scratch("h")}

	publisher.run("helm", "push", "web-1.0.0.tgz", "oci://"+charts)
	publisher.fails(unsigned, pull...)
	publisher.run(sign.with(charts + "/web@" + w.atUpstream("team/charts/web", "1.0.0").String())...)
	publisher.run(pull...)
}

// containerd skips a push if its HEAD finds the digest there already, and gives up if that HEAD is refused. It
// sends the HEAD before it has any token for pushing.
func TestContainerdPushesOverATag(t *testing.T) {
	w := newWorld(t, "containerd", "ctr")
	key, app := testkit.NewCosignKey(), w.registry.Repository("team/app")
	w.write("cosign.pub", key.PEM())
	good := app.PushImage("v1")
	key.Sign(app, good)
	app.PushImage("refused")
	w.requireLoginsToPush()
	publisher := w.publishThroughProxy()
	const name = upstreamName + "/team/app"
	mirrored := w.ctr()(nil)
	images := mirrored[:slices.Index(mirrored, "pull")]
	pull := client(images.with("pull", "--snapshotter", "native"))
	pushGoodAs := func(tag string) {
		t.Helper()
		publisher.run(images.with("push", "--user", teamLogin, name+":"+tag, name+":v1")...)
		if got := w.atUpstream("team/app", tag); got != good.Digest {
			t.Errorf("after the push, %s names %s at the upstream, want %s", tag, got, good.Digest)
		}
	}

	t.Log("it rolls back a tag that has moved since the proxy cached it")
	publisher.run(pull.with(name + ":v1")...)
	key.Sign(app, app.PushImage("v1"))
	pushGoodAs("v1")

	t.Log("it pushes over a refused tag in a public repository")
	publisher.fails(unsigned, pull.with(name+":refused")...)
	pushGoodAs("refused")
	publisher.run(pull.with(name + ":refused")...)
}
