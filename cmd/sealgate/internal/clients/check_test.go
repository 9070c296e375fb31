package clients

import (
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/sealgate/sealgate/e2e/testkit"
)

const gate = "https://gate.example.com"

type tree map[string]string

// write returns the folder, which the files may name as ROOT.
func (files tree) write(t *testing.T) string {
	root := t.TempDir()
	for name, content := range files {
		path := filepath.Join(root, name)
		testkit.Check(os.MkdirAll(filepath.Dir(path), 0o700))
		testkit.Check(os.WriteFile(path, []byte(strings.ReplaceAll(content, "ROOT", root)), 0o700))
	}
	return root
}

// change makes a good set-up one that has the problem, or none.
type change struct {
	files   tree
	problem string
}

func onNode(name string) Client { return testkit.Must(For(name, nil, Way{Address: gate})) }

func tryChanges(t *testing.T, client Client, good tree, paths []string, changes ...change) {
	t.Helper()
	for _, c := range append(changes, change{}) {
		files := maps.Clone(good)
		maps.Copy(files, c.files)
		root := files.write(t)
		for _, path := range paths {
			got := strings.Join(testkit.Must(client.Check(filepath.Join(root, path))).Problems(), "\n")
			if (got == "") != (c.problem == "") || !strings.Contains(got, c.problem) {
				t.Errorf("%s with %v: got %q, want %q", path, c.files, got, c.problem)
			}
		}
	}
}

const (
	registry2 = "[plugins.'io.containerd.grpc.v1.cri'.registry]\n"
	registry3 = "[plugins.'io.containerd.cri.v1.images'.registry]\n"
	toCertsD  = "config_path = 'ROOT/containerd/certs.d'\n"
	version2  = "version = 2\nimports = ['conf.d/*.toml']\n" + registry2 + toCertsD
	version3  = "version = 3\nimports = ['conf.d/*.toml', 'config.toml']\n" + registry3 + toCertsD
)

func TestCheckReadsContainerdsConfiguration(t *testing.T) {
	const config, imported, hosts = "containerd/config.toml", "containerd/conf.d/gpu.toml", "containerd/certs.d/_default/hosts.toml"
	client := onNode("containerd")
	tryChanges(t, client, tree{config: version2, hosts: client.Setup()}, []string{"containerd", config, "containerd/certs.d"},
		change{files: tree{config: version3}},
		change{files: tree{config: "[plugins.cri.registry]\n" + toCertsD}},
		change{files: tree{config: version3, imported: "[plugins.'io.containerd.cri.v1.images']\nsnapshotter = 'native'"}},
		change{tree{config: ""}, "config_path is not set"},
		change{tree{config: registry2 + toCertsD}, "config_path is not set"},
		change{tree{config: "version = 3\n" + registry2 + toCertsD}, "config_path is not set"},
		change{tree{config: "version = 3\n" + registry3 + "config_path = 'ROOT/containerd/certs.d:/etc/docker/certs.d'"}, "several folders"},
		change{tree{config: "version = 3\n" + registry3 + "config_path = 'certs.d'"}, "relative"},
		change{tree{config: "version = 2\n" + registry2 + "config_path = 'ROOT/other'"}, "config_path is /"},
		change{tree{config: version3 + registry2}, "another version"},
		change{tree{config: version3 + "[plugins.'io.containerd.transfer.v1.local']\nconfig_path = '/other'"}, "another config_path"},
		change{tree{config: version2 + "mirrors.'docker.io'.endpoint = ['" + gate + "']"}, "remove the mirrors"},
		change{tree{config: "\uFEFF" + version2}, "byte-order mark"},
		change{tree{imported: "[plugins.'io.containerd.grpc.v1.cri']\nsandbox_image = 'pause'"}, "gpu.toml: config_path is not set"},
		change{tree{imported: "[plugins.'io.containerd.grpc.v1.cri'.containerd.runtimes.gpu]\nruntime_type = 'x'"}, "gpu.toml: config_path is not set"},
		change{tree{config: "version = 2\nimports = ['conf.d/*.toml']", imported: registry2 + toCertsD}, "relative pattern"},
		change{files: tree{config: "version = 2\nimports = ['ROOT/containerd/conf.d/*.toml']", imported: registry2 + toCertsD}},
		change{tree{config: "version = 2\n" + registry2 + strings.Replace(toCertsD, "c", "C", 1)}, "config_path is not set"},
		change{tree{hosts: strings.Replace(client.Setup(), "server =", "Server =", 1)}, "server is not set"},
		change{tree{hosts: client.Setup() + "[host.'" + gate + "/%zz']"}, "ignores this file"},
		change{tree{hosts: client.Setup() + "[host.'https://quay.io'.other]"}, "tried before"},
		change{tree{hosts: strings.Replace(client.Setup(), `"pull"`, `"pull", "referrers"`, 1)}, "before 2.2"},
		change{tree{"containerd/certs.d/quay.io/ca.crt": ""}, "no hosts.toml"},
	)
	root := tree{hosts: client.Setup()}.write(t)
	for _, path := range []string{"/containerd", "/containerd/certs.d"} {
		if got := testkit.Must(client.Check(root + path)).Problems(); len(got) != 1 || !strings.Contains(got[0], "it is missing") {
			t.Errorf("with no config.toml: %q", got)
		}
	}
}

func TestDockerHoldsOnlyByProxyOrByItsContainerdStore(t *testing.T) {
	const daemon, hosts = "daemon.json", "certs.d/_default/hosts.toml"
	good := tree{daemon: `{"features": {"containerd-snapshotter": true}}`, hosts: onNode("containerd").Setup()}
	tryChanges(t, onNode("docker"), good, []string{daemon},
		change{files: tree{daemon: `{"proxies": {"https-proxy": "` + gate + `"}}`}},
		change{tree{daemon: `{"proxies": {"https-proxy": "http://squid:3128"}}`}, "not the proxy"},
		change{tree{daemon: `{"data-root": "ROOT/none"}`}, "nothing here"},
		change{tree{daemon: `{"features": {"containerd-snapshotter": true}, "registry-mirrors": ["https://m.io"]}`}, "registry-mirrors"},
		change{tree{hosts: "[host.'" + gate + "']"}, "server is not set"},
	)
}

func TestCheckReadsEveryDropInOfPodmans(t *testing.T) {
	const etc, direct = "etc/containers/", "[[registry]]\nlocation = 'quay.io'"
	client := onNode("podman")
	tryChanges(t, client, tree{etc + "registries.conf.d/50-gate.conf": client.Setup()},
		[]string{etc, etc + "registries.conf", etc + "registries.conf.d", etc + "registries.conf.d/50-gate.conf"},
		change{files: tree{etc + "containers.conf": "[engine]\nevents_logger = 'file'"}},
		change{files: tree{etc + "registries.rootful.conf.d/10-earlier.conf": direct}},
		change{files: tree{"usr/share/containers/registries.conf.d/50-gate.conf": direct}},
		change{tree{etc + "registries.rootful.conf.d/60-later.conf": direct}, "quay.io is pulled from quay.io"},
		change{tree{etc + "registries.rootful.conf.d/50-gate.conf": ""}, "docker.io has no [[registry]]"},
		change{tree{etc + "registries.rootless.conf.d/1000/60-later.conf": direct}, "quay.io is pulled from quay.io"},
		change{tree{"usr/share/containers/registries.conf.d/60-later.conf": direct}, "quay.io is pulled from quay.io"},
	)
}

func TestCheckReadsTheNeighboursOfADropIn(t *testing.T) {
	setup := func(name string) string {
		return testkit.Must(For(name, nil, Way{Address: gate, Forward: true})).Setup()
	}
	const podmans, dockers = "containers.conf.d/sealgate.conf", "docker.service.d/sealgate.conf"
	tryChanges(t, onNode("podman"), tree{podmans: setup("podman")}, []string{".", "containers.conf", "containers.conf.d", podmans},
		change{files: tree{"containers.conf": "[engine]\nenv = ['A=b']", "registries.conf": ""}},
		change{tree{"containers.conf.d/z.conf": "[engine]\nenv = ['A=b']"}, "HTTPS_PROXY is not set"},
	)
	tryChanges(t, onNode("docker"), tree{dockers: setup("docker")}, []string{dockers},
		change{tree{"docker.service.d/z.conf": "[Service]\nEnvironment=NO_PROXY=*"}, "NO_PROXY has *"},
		change{tree{"docker.service.d/z.conf": "[Service]\nExecStart=/usr/bin/dockerd --no-proxy=*"}, "--no-proxy wins"},
	)
}

func TestK3sHoldsOnlyWithoutItsDefaultEndpoint(t *testing.T) {
	client := onNode("k3s")
	good := tree{"registries.yaml": client.Setup(), "config.yaml": noDefaultEndpoint + ": true"}
	tryChanges(t, client, good, []string{".", "registries.yaml"},
		change{files: tree{"config.yaml.d/labels.yaml": "node-label: [a=b]"}},
		change{tree{"config.yaml": ""}, "falls back"},
		change{tree{"config.yaml.d/off.yaml": noDefaultEndpoint + ": false"}, "falls back"},
		change{tree{"registries.yaml": "mirrors: {docker.io: {endpoint: ['" + gate + "']}}"}, `no "*"`},
		change{tree{"registries.yaml": client.Setup() + "  quay.io: {endpoint: ['https://quay.io']}"}, "not the proxy"},
		change{tree{"registries.yaml": client.Setup() + "configs: {quay.io: {auth: {username: u}}}"}, "own endpoint"},
	)
}

func TestNoBuildkitdTomlHolds(t *testing.T) {
	root := tree{"buildkitd.toml": "[registry.'docker.io']\nmirrors = ['gate.example.com']"}.write(t)
	if got := testkit.Must(onNode("buildkit").Check(root + "/buildkitd.toml")).Problems(); len(got) != 2 || !strings.Contains(got[0], "falls back") {
		t.Errorf("got %q", got)
	}
}

func TestASetUpHasTheAccessThatWasAskedFor(t *testing.T) {
	access := Access{CA: `/etc/"ca".crt`, Cert: "/etc/node.crt", Key: "/etc/node.key", User: "node", Password: "a\"b\\: #é\x7f"}
	for name, file := range map[string]string{"containerd": "hosts.toml", "k3s": "registries.yaml"} {
		client := testkit.Must(For(name, nil, Way{Address: gate, Access: access}))
		bare := tree{file: onNode(name).Setup()}
		tryChanges(t, client, tree{file: client.Setup(), "config.yaml": noDefaultEndpoint + ": true"}, []string{file},
			change{bare, "no CA"}, change{bare, "no client certificate"}, change{bare, "that login"})
	}
}

func FuzzAnImportCannotHideAMissingConfigPath(f *testing.F) {
	f.Add("version = 3\nimports = ['*.toml']")
	f.Fuzz(func(t *testing.T, imported string) {
		if strings.Contains(imported, "/") { // it could read any file of the machine
			t.Skip()
		}
		root := tree{"config.toml": "version = 2\nimports = ['more.toml']", "more.toml": imported}.write(t)
		if problems, err := onNode("containerd").Check(root); err == nil && len(problems.Problems()) == 0 {
			t.Errorf("%q passes", imported)
		}
	})
}
