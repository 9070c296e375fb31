//go:build e2e

package e2e

import (
	"crypto/x509"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/sealgate/sealgate/e2e/testkit"
)

// runtimes are containerd 1.6 and 2.3, each with the start of its config.toml. That ends where config_path goes.
var runtimes = map[string]string{
	"containerd": `version = 2
disabled_plugins = ["io.containerd.internal.v1.opt"]
[plugins."io.containerd.grpc.v1.cri".containerd]
snapshotter = "native"
[plugins."io.containerd.grpc.v1.cri".cni]
conf_dir = "/run/cni"
[plugins."io.containerd.grpc.v1.cri".registry]
`,
	"containerd2": `version = 3
disabled_plugins = ["io.containerd.internal.v1.opt", "io.containerd.nri.v1.nri"]
[[plugins."io.containerd.transfer.v1.local".unpack_config]]
platform = "linux"
snapshotter = "native"
[plugins."io.containerd.cri.v1.runtime".cni]
conf_dir = "/run/cni"
[plugins."io.containerd.cri.v1.images"]
snapshotter = "native"
[plugins."io.containerd.cri.v1.images".registry]
`,
}

// kubeletsRuntime starts a containerd whose config.toml is in the folder "containerd", and returns "crictl pull".
func (w *world) kubeletsRuntime(binary, configPath string) client {
	return w.runtimeWith(binary, runtimes[binary], configPath)
}

func (w *world) runtimeWith(binary, start, configPath string) client {
	dir := w.scratch("c")
	config := w.writef("containerd/config.toml", "%sconfig_path = %q\n", start, configPath)
	w.start("containerd successfully booted", binary, "--config", config, "--root", dir+"/root", "--state", dir+"/state", "--address", dir+"/sock")
	crictl := client{"crictl", "--config", w.write("crictl.yaml", nil), "--runtime-endpoint", "unix://" + dir + "/sock"}
	w.eventually("the CRI answers", func() bool {
		_, err := w.try(crictl.with("images")...)
		return err == nil
	})
	return crictl.with("pull")
}

// onEachRuntime gives a test a world with a signed and an unsigned image.
func onEachRuntime(t *testing.T, test func(w *world, binary string, key testkit.CosignKey)) {
	for binary := range runtimes {
		t.Run(binary, func(t *testing.T) {
			w, key := newWorld(t, binary, "crictl", "helm"), testkit.NewCosignKey()
			key.Sign(w.registry.Repository("app"), w.registry.Repository("app").PushMultiPlatform("v1"))
			w.registry.Repository("app").PushImage("unsigned")
			test(w, binary, key)
		})
	}
}

const signedApp, unsignedApp = upstreamName + "/app:v1", upstreamName + "/app:unsigned"

func (w *world) nodeValues(more string) string {
	return fmt.Sprintf("node: {enabled: true, containerdDir: %s, hostsDir: %[1]s/certs.d, %s}\n", w.path("containerd"), more)
}

// nodeCommand is the DaemonSet's own, except that it ends.
func (w *world) nodeCommand(values string) []string {
	return slices.DeleteFunc(w.asPod(w.render(values)["DaemonSet"].container(), "node"), func(arg string) bool { return arg == "--keep" })
}

func TestTheKubeletPullsWithAPullSecret(t *testing.T) {
	onEachRuntime(t, func(w *world, binary string, key testkit.CosignKey) {
		w.requireLogins()
		w.write("node/ca.crt", w.ca.PEM())
		values := policyValues(key, "auth: {fromClient: true}") + "tls: {secretName: t}\n" + w.nodeValues("address: 'https://127.0.0.1:5000', caSecret: t")
		node := w.withSetup(`Environment="SSL_CERT_FILE=/dev/null"`) // it trusts only what the DaemonSet gives it
		pull := node.kubeletsRuntime(binary, w.path("containerd/certs.d"))
		w.deploy(w.render(values))
		node.run(w.nodeCommand(values)...)

		w.fails("authorization failed", pull.with(signedApp)...)
		w.run(pull.with("--creds", "team:team-password", signedApp)...)
		w.fails("no signature by release", pull.with("--creds", "team:team-password", unsignedApp)...)
	})
}

func TestANewNodeStartsBeforeTheProxyAndCanBeSetBack(t *testing.T) {
	onEachRuntime(t, func(w *world, binary string, key testkit.CosignKey) {
		pull := w.kubeletsRuntime(binary, w.path("containerd/certs.d"))
		values := policyValues(key, "default: true") + w.nodeValues("")
		first := w.start("waiting", w.nodeCommand(values)...)
		w.run(pull.with(unsignedApp)...)
		w.deploy(w.render(values))
		w.eventually("the node is set up", func() bool { return strings.Contains(first.log(), "Installed") })
		w.fails("no signature by release", pull.with(unsignedApp)...)
		w.run(pull.with(signedApp)...)
		w.run("sealgate", "client-config", "containerd", "--address", "127.0.0.1:5000", "--check", "containerd")

		w.run(w.nodeCommand(w.nodeValues("direct: [" + upstreamName + "]"))...)
		w.run("sealgate", "client-config", "containerd", "--address", "127.0.0.1:5000", "--check", "containerd", "--direct", upstreamName)
		w.run(pull.with(unsignedApp)...)
		w.run(w.nodeCommand(values)...)
		w.fails("no signature by release", pull.with(unsignedApp)...)
		w.run(w.nodeCommand(w.nodeValues("remove: true"))...)
		w.run(pull.with(unsignedApp)...)
	})
}

func TestANodeShowsItsCertificateOrLogin(t *testing.T) {
	onEachRuntime(t, func(w *world, binary string, key testkit.CosignKey) {
		pull := w.kubeletsRuntime(binary, w.path("containerd/certs.d"))
		own := w.ca.Issue("node", func(c *x509.Certificate) { c.ExtKeyUsage = []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth} })
		w.write("node/tls.crt", own.PEM())
		w.write("node/tls.key", own.KeyPEM())
		w.write("node/login", []byte("node:node-password\n"))
		values := policyValues(key, "default: true") +
			fmt.Sprintf("  auth: {htpasswd: %s, clientCA: %s}\ntls: {secretName: t}\n", w.htpasswd("node"), w.path("https-root.pem"))
		server := w.deploy(w.render(values))
		const address = "address: 'https://127.0.0.1:5000', "
		w.run(slices.DeleteFunc(w.nodeCommand(values+w.nodeValues(address)), func(arg string) bool { return arg == "--wait" })...)
		if output, err := w.try(pull.with(signedApp)...); err == nil {
			w.Errorf("a node with neither pulled: %s", output)
		}
		for _, secret := range []string{"certificateSecret: c", "loginSecret: l"} {
			w.run(w.nodeCommand(values + w.nodeValues(address+secret))...)
			w.run(pull.with(signedApp)...)
		}
		server.stop(syscall.SIGTERM)
		if log := server.log(); !strings.Contains(log, `"client":"cert:node"`) || !strings.Contains(log, `"client":"node"`) {
			w.Error("the audit log lacks one of the two")
		}
	})
}

func TestContainerdReadsItsFileAsInstallSays(t *testing.T) {
	const discard = "snapshotter = \"native\"\ndiscard_unpacked_layers = true\n["
	const runc = "runtimes.runc.runtime_type = \"io.containerd.runc.v2\"\n"
	discarding := func(start string) string {
		at := strings.LastIndex(start, "snapshotter = \"native\"\n[")
		return start[:at] + strings.Replace(start[at:], "snapshotter = \"native\"\n[", discard, 1)
	}
	const cniOf2, runtimesOf2 = `[plugins."io.containerd.cri.v1.runtime".cni]`, "[plugins.'io.containerd.cri.v1.runtime'.containerd]\n" + runc
	tablesOf2 := strings.NewReplacer("version = 3", "version = 2", cniOf2, runtimesOf2+cniOf2).Replace(runtimes["containerd2"])
	// containerd 1.6 has no use for these, and needs its own.
	const transfer = "[[plugins.\"io.containerd.transfer.v1.local\".unpack_config]]\nplatform = \"linux\"\nsnapshotter = \"native\"\n"
	oldTables := strings.TrimSuffix(runtimes["containerd"], "[plugins.\"io.containerd.grpc.v1.cri\".registry]\n")
	for name, c := range map[string]struct {
		binary, start, moreFolders string
		says                       string
		holds                      bool
	}{
		"two folders":            {"containerd2", runtimes["containerd2"], ":/other", "several folders", false},
		"two folders, as on EKS": {"containerd2", discarding(runtimes["containerd2"]), ":/other", "Installed", true},
		"two folders on 1.6":     {"containerd", strings.Replace(discarding(runtimes["containerd"]), "discard_", runc+"discard_", 1), ":/other", "Installed", true},
		"version 2, as on AKS":   {"containerd2", tablesOf2, "", "Installed", true},
		"the same tables on 1.6": {"containerd", oldTables + tablesOf2[strings.Index(tablesOf2, transfer)+len(transfer):], "", "containerd 1 would ignore", false},
	} {
		t.Run(name, func(t *testing.T) {
			w, key := newWorld(t, c.binary, "crictl", "helm"), testkit.NewCosignKey()
			w.registry.Repository("app").PushImage("unsigned")
			pull := w.runtimeWith(c.binary, c.start, w.path("containerd/certs.d")+c.moreFolders)
			w.deploy(w.render(policyValues(key, "default: true")))
			said, _ := w.try("sealgate", "node", "install", "--address", "127.0.0.1:5000",
				"--hosts-dir", "containerd/certs.d", "--containerd-config", "containerd/config.toml")
			if !strings.Contains(said, c.says) {
				t.Errorf("install says %s", said)
			}
			if c.holds {
				w.fails("no signature by release", pull.with(unsignedApp)...)
			} else {
				w.run(pull.with(unsignedApp)...)
			}
		})
	}
}
