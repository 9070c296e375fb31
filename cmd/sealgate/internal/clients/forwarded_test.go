package clients

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/sealgate/sealgate/config"
	"github.com/sealgate/sealgate/e2e/testkit"
	"github.com/sealgate/sealgate/proxy"
)

func forwardedClient(engine string) Client {
	options := proxy.Options{Forward: &proxy.Forward{}, Upstreams: []proxy.Upstream{{Name: "docker.io"}, {Name: "*.corp.internal"}}}
	return testkit.Must(For(engine, &config.Config{Proxy: options}, Way{Address: "gate.example.com:5000"}))
}

// check returns the problems of a folder of drop-ins.
func check(t *testing.T, client Client, files ...string) string {
	dir := t.TempDir()
	for i, content := range files {
		testkit.Check(os.WriteFile(filepath.Join(dir, fmt.Sprint(i, ".conf")), []byte(content), 0o600))
	}
	return strings.Join(testkit.Must(client.Check(dir)).Problems(), "\n")
}

func TestCheckReadsTheEnginesEnvironment(t *testing.T) {
	for _, engine := range []string{"docker", "podman", "containerd", "buildkit"} {
		if problems := check(t, forwardedClient(engine), forwardedClient(engine).Setup()); problems != "" {
			t.Errorf("%s: %s", engine, problems)
		}
	}
	variables := filepath.Join(t.TempDir(), "proxy")
	testkit.Check(os.WriteFile(variables, []byte("# set by the site\nNO_PROXY=\"a.io, b.io\"\n"), 0o600))
	docker := forwardedClient("docker")
	for later, want := range map[string]string{
		`Environment="NO_PROXY=localhost,127.0.0.1,10.0.0.0/8,.svc,gate.example.com"`: "",
		`Environment=NO_PROXY=.docker.io`:                                             "registry-1.docker.io is reached directly",
		"Environment=A=b \\\r\n 'NO_PROXY=*'":                                         "reached directly",
		`Environment=NO_PROXY= no_proxy=quay.io`:                                      "NO_PROXY has quay.io",
		`Environment=NO_PROXY=.internal`:                                              "any.corp.internal is reached directly",
		`Environment=`:                                                                "HTTPS_PROXY is not set",
		`UnsetEnvironment=SSL_CERT_FILE`:                                              "does not trust",
		`Environment=HTTPS_PROXY=http://u:secret@squid:3128`:                          "names squid:3128",
		`Environment=HTTPS_PROXY=u:secret@gate.example.com:5000`:                      "",
		"EnvironmentFile=-/absent\nEnvironmentFile=" + variables:                      "NO_PROXY has b.io",
		"[Unit]\nEnvironment=":                                                        "",
	} {
		got := check(t, docker, docker.Setup(), "[Service]\n"+later+"\n")
		if (got == "") != (want == "") || !strings.Contains(got, want) || strings.Contains(got, "secret") {
			t.Errorf("%s: got %q, want %q", later, got, want)
		}
	}
	podman := forwardedClient("podman")
	if got := check(t, podman, podman.Setup(), "[engine]\nenv = ['TMPDIR=/var/tmp']"); !strings.Contains(got, "HTTPS_PROXY is not set") {
		t.Errorf("a list that replaces the set-up: %q", got)
	}
}

func FuzzUnit(f *testing.F) {
	f.Add(`Environment="A=b c" 'D=e'`)
	f.Fuzz(func(t *testing.T, text string) {
		u := newUnit()
		u.read("[Service]\n" + text + "\n\n[Service]\nEnvironment=\nEnvironment=A=b")
		if len(u.set.variables) != 1 || u.set.get("A") != "b" {
			t.Errorf("after %q: %v", text, u.set.variables)
		}
	})
}
