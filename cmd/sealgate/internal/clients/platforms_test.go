package clients

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/sealgate/sealgate/e2e/testkit"
)

const (
	images3    = "[plugins.'io.containerd.cri.v1.images']\n"
	runtimes3  = "[plugins.'io.containerd.cri.v1.runtime'.containerd]\ndefault_runtime_name = 'runc'\n"
	twoFolders = "config_path = 'ROOT/containerd/certs.d:/etc/docker/certs.d'\n"
)

func TestSeveralFoldersHoldOnlyForLocalPulls(t *testing.T) {
	const config, imported, hosts = "containerd/config.toml", "containerd/more.toml", "containerd/certs.d/_default/hosts.toml"
	with := func(setting string) tree {
		return tree{config: "version = 3\nimports = ['more.toml']\n" + images3 + setting + "\n" + registry3 + twoFolders}
	}
	client, good := onNode("containerd"), with("discard_unpacked_layers = true")
	good[hosts], good[imported] = client.Setup(), ""
	const oldTable = "[plugins.'io.containerd.grpc.v1.cri'.containerd]\nruntimes.runc.runtime_type = 'io.containerd.runc.v2'\n"
	tryChanges(t, client, good, []string{"containerd", "containerd/certs.d"},
		change{files: with("use_local_image_pull = true")},
		change{files: with("disable_snapshot_annotations = false")},
		change{files: with("max_concurrent_downloads = 5")},
		change{files: tree{config: "version = 2\n" + oldTable + "discard_unpacked_layers = true\n" + registry2 + twoFolders}},
		change{with("discard_unpacked_layers = false"), "several folders"},
		change{with("max_concurrent_downloads = 3"), "several folders"},
		change{tree{imported: images3 + "discard_unpacked_layers = false"}, "several folders"},
		change{tree{imported: oldTable + "discard_unpacked_layers = false"}, "several folders"},
		change{tree{config: "version = 2\n" + registry2 + twoFolders}, "several folders"},
		change{tree{imported: registry3 + "config_path = '/other:ROOT/containerd/certs.d'"}, "config_path is /other"},
	)
}

func TestVersion2CanHaveTheTablesOfContainerd2(t *testing.T) {
	const config, hosts = "containerd/config.toml", "containerd/certs.d/_default/hosts.toml"
	client, stock := onNode("containerd"), "version = 2\n"+runtimes3+registry3+toCertsD
	tryChanges(t, client, tree{config: stock, hosts: client.Setup()}, []string{"containerd"},
		change{files: tree{config: stock + "[plugins.'io.containerd.grpc.v1.cri']\nstream_server_port = '0'"}},
		change{tree{config: "version = 2\n" + registry3 + toCertsD}, "config_path is not set"},
		change{tree{config: stock + registry2}, "config_path is not set"},
		change{tree{config: stock + registry2 + "config_path = '/other'"}, "config_path is /other"},
	)
}

func TestInstallWarnsOfWhatItCannotHold(t *testing.T) {
	const v2, v3 = "version = 2\n" + registry2 + toCertsD, "version = 3\n" + registry3 + toCertsD
	const pinned = "[plugins.'io.containerd.cri.v1.images'.pinned_images]\nsandbox = "
	for _, c := range []struct{ config, direct, warning string }{
		{v2, "quay.io", "--direct registry.k8s.io"},
		{v2, "registry.k8s.io", ""},
		{v2 + "[plugins.'io.containerd.grpc.v1.cri']\nsandbox_image = 'a.io:5000/pause'", "a.io", "--direct a.io:5000"},
		{v3 + pinned + "'rancher/pause'", "registry.k8s.io", "--direct docker.io"},
		{v3 + pinned + "'rancher/pause'", "docker.io", ""},
		{v3 + pinned + "'localhost/kubernetes/pause'", "quay.io", ""},
		{v3 + images3 + "snapshotter = 'soci'", "registry.k8s.io", "SOCI"},
		{v2 + "[plugins.'io.containerd.grpc.v1.cri'.containerd]\nsnapshotter = 'soci'", "registry.k8s.io", "SOCI"},
		{"version = 2\n" + runtimes3 + registry3 + toCertsD, "registry.k8s.io", "containerd 1 would ignore"},
	} {
		root := tree{"containerd/config.toml": c.config}.write(t)
		node := Node{Way{Address: gate, Direct: []string{c.direct}}, root + "/containerd/certs.d", root + "/containerd/config.toml"}
		found := testkit.Must(node.Install())
		got := strings.Join(found.Warnings(), "\n")
		if found.Problems() != nil || (got == "") != (c.warning == "") || !strings.Contains(got, c.warning) {
			t.Errorf("%+v: %v", c, found)
		}
	}
}

func TestANewDocker29HasTheContainerdStore(t *testing.T) {
	const daemon, start = "daemon.json", `{"data-root": "ROOT/data"`
	good := tree{daemon: start + "}", "certs.d/_default/hosts.toml": onNode("containerd").Setup(), "data/containers/.keep": ""}
	tryChanges(t, onNode("docker"), good, []string{daemon},
		change{tree{"data/image/overlay2/imagedb/.keep": ""}, "nothing here"},
		change{tree{daemon: `{"data-root": "ROOT/unused"}`}, "Docker 29"},
		change{tree{daemon: start + `, "storage-driver": "overlay2"}`}, "nothing here"},
		change{tree{daemon: start + `, "userns-remap": "default"}`}, "nothing here"},
		change{tree{daemon: start + `, "features": {"containerd-snapshotter": false}}`}, "nothing here"},
	)
}

func TestSkopeoAndCRIOHaveSetUpsOfTheirOwn(t *testing.T) {
	forward := func(name string) Client {
		return testkit.Must(For(name, nil, Way{Address: gate, Forward: true, Access: Access{CA: "/it's here/ca.crt"}}))
	}
	const dropIn = "crio.service.d/sealgate.conf"
	tryChanges(t, forward("crio"), tree{dropIn: forward("cri-o").Setup()}, []string{dropIn},
		change{tree{"crio.service.d/z.conf": "[Service]\nEnvironment=NO_PROXY=*"}, "NO_PROXY has *"})
	tryChanges(t, forward("skopeo"), tree{"skopeo": forward("skopeo").Setup()}, []string{"skopeo"},
		change{tree{"skopeo": "export NO_PROXY=localhost\nexec /usr/bin/skopeo"}, "HTTPS_PROXY is not set"})

	root := tree{"containers.conf.d/sealgate.conf": forward("podman").Setup()}.write(t)
	if found := testkit.Must(forward("podman").Check(root)); found.Problems() != nil || len(found.Warnings()) != 1 {
		t.Errorf("podman: %v", found)
	}
	for _, name := range []string{"skopeo", "cri-o"} {
		if got := testkit.Must(onNode(name).Check(root)).Problems(); len(got) != 1 || !strings.Contains(got[0], "podman's set-up") {
			t.Errorf("%s with containers.conf: %q", name, got)
		}
	}
	registries := filepath.Join(root, "registries.conf")
	testkit.Check(os.WriteFile(registries, []byte(onNode("cri-o").Setup()), 0o600))
	if got := testkit.Must(onNode("cri-o").Check(root)).Problems(); got != nil {
		t.Errorf("with registries.conf too: %q", got)
	}
}
