package clients

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/sealgate/sealgate/e2e/testkit"
)

const (
	oldContainerd = "[plugins.'io.containerd.grpc.v1.cri'.containerd]\n"
	oldRuntimes   = "[plugins.'io.containerd.grpc.v1.cri'.containerd.runtimes.runc]\nruntime_type = 'io.containerd.runc.v2'\n"
)

// containerd's migrateConfig returns before it moves the keys of a containerd table that has no runtimes.
func TestOldSettingsMakePullsLocalOnlyBesideRuntimes(t *testing.T) {
	const config, hosts = "containerd/config.toml", "containerd/certs.d/_default/hosts.toml"
	with := func(setting string) tree {
		return tree{config: "version = 2\n" + oldContainerd + setting + "\n" + registry2 + twoFolders}
	}
	client, good := onNode("containerd"), with("discard_unpacked_layers = true\n"+oldRuntimes)
	good[hosts] = client.Setup()
	tryChanges(t, client, good, []string{"containerd"},
		change{with("discard_unpacked_layers = true"), "several folders"},
		change{with("disable_snapshot_annotations = false"), "several folders"},
	)
}

// containerd 2.3 migrates each file from its own version, and takes one that names none for version 1.
func TestAnImportWithNoVersionIsMigrated(t *testing.T) {
	const config, imported, hosts = "containerd/config.toml", "containerd/more.toml", "containerd/certs.d/_default/hosts.toml"
	client := onNode("containerd")
	good := tree{
		config:   "version = 4\nimports = ['more.toml']\n" + images3 + "discard_unpacked_layers = true\n" + registry3 + twoFolders,
		imported: "", hosts: client.Setup(),
	}
	tryChanges(t, client, good, []string{"containerd"},
		change{tree{imported: oldContainerd + "discard_unpacked_layers = false\n" + oldRuntimes}, "several folders"})
}

// containerd 1 runs well with these files, since their runtimes are in its own table, and it has no config_path.
func TestAStrayRuntimeTableDoesNotRuleOutContainerd1(t *testing.T) {
	const config, imported, hosts = "containerd/config.toml", "containerd/gpu.toml", "containerd/certs.d/_default/hosts.toml"
	const start = "version = 2\nimports = ['gpu.toml']\n" + oldRuntimes + "[plugins.'io.containerd.cri.v1.runtime']\nenable_cdi = true\n"
	client := onNode("containerd")
	tryChanges(t, client, tree{config: start + registry2 + toCertsD, imported: "", hosts: client.Setup()}, []string{"containerd"},
		change{tree{config: start + registry3 + toCertsD}, "config_path is not set"},
		change{tree{imported: "version = 2\n" + oldRuntimes}, "config_path is not set"},
	)
}

// A shell passes over such a file in PATH, and runs /usr/bin/skopeo.
func TestSkopeosScriptMustBeExecutable(t *testing.T) {
	client := testkit.Must(For("skopeo", nil, Way{Address: gate, Forward: true}))
	script := filepath.Join(t.TempDir(), "skopeo")
	testkit.Check(os.WriteFile(script, []byte(client.Setup()), 0o600))
	if found := testkit.Must(client.Check(script)); len(found) == 0 {
		t.Error("a script that cannot be run passes with no word")
	}
}
