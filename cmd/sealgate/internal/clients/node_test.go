package clients

import (
	"errors"
	"io/fs"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/sealgate/sealgate/e2e/testkit"
)

func snapshot(root string) tree {
	files := tree{}
	testkit.Check(fs.WalkDir(os.DirFS(root), ".", func(name string, _ fs.DirEntry, err error) error {
		content, _ := os.ReadFile(filepath.Join(root, name)) // a folder has none
		files[name] = string(content)
		return err
	}))
	return files
}

func newNode(t *testing.T) Node {
	root := tree{
		"ca.crt":                 "\uFEFF" + string(testkit.NewCA("Listener").PEM()),
		"containerd/config.toml": version2,
		"containerd/certs.d/docker.io/hosts.toml": "[host.'https://mirror.example.com']",
		"containerd/certs.d/corp.io:5000/ca.crt":  "theirs",
	}.write(t)
	return Node{
		Way:         Way{Address: gate, Access: Access{CA: root + "/ca.crt", User: "node", Password: "secret"}},
		HostsFolder: root + "/containerd/certs.d", ConfigFile: root + "/containerd/config.toml",
	}
}

func TestRemoveUndoesAnyRunOfInstalls(t *testing.T) {
	node := newNode(t)
	before := snapshot(node.HostsFolder)
	for _, direct := range [][]string{{"registry.k8s.io"}, nil, {"docker.io", "corp.io:5000", "registry.k8s.io"}, nil} {
		node.Direct = direct
		if problems, err := node.Install(); err != nil || len(problems.Problems()) > 0 {
			t.Fatalf("with %v: %v, %v", direct, problems, err)
		}
		// Without the exemptions, the check finds each of them and nothing else.
		if problems := testkit.Must(onNode("containerd").Check(node.ConfigFile)).Problems(); (len(problems) == 0) != (len(direct) == 0) {
			t.Errorf("with %v: %q", direct, problems)
		}
		for _, registry := range direct {
			name := registry + "/hosts.toml"
			if file := snapshot(node.HostsFolder)[name]; registry != "registry.k8s.io" && file != before[name] {
				t.Errorf("%s does not have the set-up that it had: %s", registry, file)
			}
		}
	}
	if copied := snapshot(node.HostsFolder)["_default/"+caCopy]; !strings.HasPrefix(copied, "-----BEGIN") {
		t.Errorf("the CA starts with %.10q", copied)
	}
	testkit.Check(errors.Join(node.Remove(), node.Remove()))
	if after := snapshot(node.HostsFolder); !maps.Equal(before, after) {
		t.Errorf("before: %v\nafter: %v", before, after)
	}
}

func TestInstallLosesNoFileOfAnothers(t *testing.T) {
	node := newNode(t)
	hosts := node.HostsFolder + "/docker.io/hosts.toml"
	testkit.Must(node.Install())
	testkit.Check(os.WriteFile(hosts, []byte("# newer"), 0o600))
	testkit.Must(node.Install())
	testkit.Check(node.Remove())
	if files := snapshot(filepath.Dir(hosts)); files["hosts.toml"] != "# newer" || !strings.Contains(files["hosts.toml.before-sealgate.1"], "mirror") {
		t.Errorf("%v", files)
	}
	testkit.Check(os.WriteFile(hosts, []byte(markerStart+"2.\n"), 0o600))
	if _, err := node.Install(); err == nil || node.Remove() == nil {
		t.Error("a file of a later format was changed")
	}
}

func TestInstallWritesNothingThatWouldFailEveryPull(t *testing.T) {
	node := newNode(t)
	before := snapshot(node.HostsFolder)
	testkit.Check(os.WriteFile(node.CA, []byte("<html>"), 0o600))
	if _, err := node.Install(); err == nil || !maps.Equal(before, snapshot(node.HostsFolder)) {
		t.Errorf("with no certificate in the CA's file: %v", err)
	}
}

func TestProbeWaitsForALoginThatWorks(t *testing.T) {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if _, password, _ := r.BasicAuth(); password != "right" {
			w.Header().Set("WWW-Authenticate", "Basic")
			w.WriteHeader(http.StatusUnauthorized)
		}
	}))
	defer server.Close()
	for password, want := range map[string]error{"right": nil, "wrong": ErrNoAnswer} {
		node := Node{Way: Way{Address: server.URL, Access: Access{User: "node", Password: password}}}
		if err := node.Probe(t.Context()); !errors.Is(err, want) {
			t.Errorf("%s: %v", password, err)
		}
	}
}
