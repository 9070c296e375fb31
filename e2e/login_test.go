//go:build e2e

package e2e

import (
	"strings"
	"testing"

	"golang.org/x/crypto/bcrypt"

	"github.com/sealgate/sealgate/e2e/testkit"
)

func (w *world) htpasswd(users ...string) string {
	var lines strings.Builder
	for _, user := range users {
		lines.WriteString(user + ":" + string(testkit.Must(bcrypt.GenerateFromPassword([]byte(user+"-password"), bcrypt.MinCost))) + "\n")
	}
	return w.write("htpasswd", []byte(lines.String()))
}

func TestLoginOverTLS(t *testing.T) {
	w := newWorld(t, clientTools...)
	key, cert := testkit.NewCosignKey(), w.serverCertificate()
	for _, name := range []string{"web/app", "db/app"} {
		key.Sign(w.registry.Repository(name), w.registry.Repository(name).PushImage("v1"))
	}
	w.registry.Repository("web/app").PushImage("unsigned")
	w.write("tls.crt", cert.PEM())
	w.write("tls.key", cert.KeyPEM())
	w.htpasswd("web")
	config := w.keyPolicy("sealgate.yaml", key, "tls: {cert: tls.crt, key: tls.key}\nauth: {htpasswd: htpasswd, access: [{users: [web], images: ["+upstreamName+"/web/**]}]}")
	w.serve(config)

	for _, c := range []client{w.docker([]byte("{}")), w.podman(nil)} {
		if _, err := w.try(c.with("pull", "127.0.0.1:5000/web/app:v1")...); err == nil {
			t.Errorf("%v pulled without a login", c)
		}
		if _, err := w.try(c.with("login", "-u", "web", "-p", "wrong", "127.0.0.1:5000")...); err == nil {
			t.Errorf("%v logged in with a wrong password", c)
		}
		w.run(c.with("login", "-u", "web", "-p", "web-password", "127.0.0.1:5000")...)
		w.run(c.with("pull", "127.0.0.1:5000/web/app:v1")...)
		w.fails("user web has no access", c.with("pull", "127.0.0.1:5000/db/app:v1")...)
		w.run(c.with("logout", "127.0.0.1:5000")...)
	}
	ctr := w.ctr()([]byte(w.run("sealgate", "client-config", "--config", config, "containerd"))).with("--user", "web:web-password")
	w.run(client(ctr).with(upstreamName + "/web/app:v1")...)
	w.fails("no signature by release", client(ctr).with(upstreamName+"/web/app:unsigned")...)
}

func TestRegistryPlugin(t *testing.T) {
	w := newWorld(t, "cosign", "skopeo", "podman")
	source := w.registry.Repository("source")
	images := map[string]testkit.Image{"bundle": source.PushMultiPlatform("bundle"), "sigtag": source.PushMultiPlatform("sigtag")}
	sign := w.cosign()
	settings := strings.NewReplacer("/var/lib/registry", w.path("hosted"), "/etc/registry/htpasswd", w.htpasswd("ci", "reader")).Replace(string(example("registry-plugin/registry.yaml")))
	config := w.write("sealgate.yaml", []byte("version: 1\nupstreams: [{name: hosted.example.com}]\nsigners: {release: {cosign: {key: cosign.pub}}}\nrules: [{images: [hosted.example.com/**], require: release}]"))
	w.env = append(w.env, "SEALGATE_CONFIG="+config, "SEALGATE_PUBLISHERS=ci", "OTEL_TRACES_EXPORTER=none")
	w.start("listening on", "env", "-u", "REGISTRY_AUTH_FILE", binaries+"/registry-plugin", "serve", w.write("registry.yaml", []byte(settings)))

	pull := w.podman(nil).with("pull", "--tls-verify=false", "--creds", "reader:reader-password")
	for tag, flag := range map[string]string{"bundle": "--new-bundle-format=true", "sigtag": "--new-bundle-format=false"} {
		name := "127.0.0.1:5000/app:" + tag
		w.run("skopeo", "--insecure-policy", "copy", "--all", "--dest-tls-verify=false", "--dest-creds", "ci:ci-password", "docker://"+upstreamName+"/source:"+tag, "docker://"+name)
		w.fails("no signature by release", client(pull).with(name)...)
		w.fails("no signature by release", client(pull).with("127.0.0.1:5000/app@"+images[tag].Children[0].Digest.String())...)
		w.run(sign.with(flag, "--registry-username", "ci", "--registry-password", "ci-password", name)...)
		w.run(client(pull).with(name)...)
		w.run(cosignVerify.with(flag, "--registry-username", "reader", "--registry-password", "reader-password", name)...)
	}
}
