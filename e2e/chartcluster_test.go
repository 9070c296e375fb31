//go:build e2e

package e2e

import (
	"encoding/json"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/sealgate/sealgate/e2e/testkit"
)

// What the chart asks of a cluster.

func TestReplicasWithoutABucketKeepTheirClients(t *testing.T) {
	w := newWorld(t, "helm")
	const balanced = "service: {type: LoadBalancer}\nconfig: {allowAnonymous: true}\n"
	for values, want := range map[string]string{
		"{}": "ClientIP", balanced: "ClientIP",
		balanced + "replicas: 1":             "None",
		"config: {cache: {s3: {bucket: b}}}": "None",
		"service: {sessionAffinity: None}":   "None",
	} {
		if got := w.render(values)["Service"].Spec.Affinity; got != want {
			t.Errorf("%s: got %s, want %s", values, got, want)
		}
	}
}

func TestReplicasUseTheClustersDNSOnlyForClusterNames(t *testing.T) {
	w := newWorld(t, "helm")
	for values, want := range map[string]string{
		"{}": "Default",
		"config: {upstreams: [{name: ghcr.io, url: 'https://ghcr.io'}, {name: 'registry.example.com:5000'}]}": "Default",
		"config: {rules: [{images: ['a.svc/**'], allowUnsigned: true}]}":                                      "Default",
		"dnsPolicy: ClusterFirst": "ClusterFirst",
		"config: {upstreams: [{name: a.io, url: 'https://harbor.tools.svc'}]}": "ClusterFirst",
		"config: {upstreams: [{name: 'registry.tools:5000'}]}":                 "ClusterFirst",
		"config: {cache: {s3: {bucket: b, endpoint: 'http://minio'}}}":         "ClusterFirst",
		"env: [{name: HTTPS_PROXY, value: 'http://squid.egress:3128'}]":        "ClusterFirst",
	} {
		if got := w.render(values)["Deployment"].Spec.Template.Spec.DNS; got != want {
			t.Errorf("%s: got %s, want %s", values, got, want)
		}
	}
}

func TestTheCacheLeavesRoomOnTheNodesDisk(t *testing.T) {
	w := newWorld(t, "helm")
	for values, want := range map[string]bool{
		"{}": true, "cacheVolume: {hostPath: {path: /cache}}": true,
		"config: {cache: {keepFree: 5GiB}}": false, "cacheVolume: {persistentVolumeClaim: {claimName: c}}": false,
	} {
		objects := w.render(values)
		got := strings.Contains(objects["ConfigMap"].Data["sealgate.yaml"], "keepFree: 20%")
		if got != want || objects["Deployment"].container().Resources.Requests["ephemeral-storage"] == "" {
			t.Errorf("%s: %v", values, objects["ConfigMap"].Data)
		}
	}
}

func TestAnUpgradeChecksThePolicyThatItBrings(t *testing.T) {
	w := newWorld(t, "helm")
	check := func(values string) []string {
		objects := w.render(values)
		for name, content := range objects["pre-upgrade,pre-rollback/ConfigMap"].Data {
			w.write("hook/"+name, []byte(content))
		}
		if objects["post-upgrade,post-rollback/ConfigMap"].Data["sealgate.yaml"] != objects["ConfigMap"].Data["sealgate.yaml"] {
			t.Error("the upgrade would wait for a policy that no replica gets")
		}
		return w.asPod(objects["pre-upgrade,pre-rollback/Job"].container(), "hook")
	}
	values := policyValues(testkit.NewCosignKey(), "default: true")
	w.run(check(values)...)
	w.fails("relase", check(strings.Replace(values, "require: release", "require: relase", 1))...)
	for key := range w.render("{hooks: false, node: {enabled: true}}") {
		if strings.Contains(key, "/") {
			t.Errorf("without hooks there is %s", key)
		}
	}
}

func TestAnUninstallSetsTheNodesBackInTheirOwnNamespace(t *testing.T) {
	w := newWorld(t, "helm")
	objects := w.render("metrics: {alerts: true}\n" + w.nodeValues("namespace: nodes, address: 'https://127.0.0.1:5000', ca: PEM"))
	for _, key := range []string{"DaemonSet", "node/ConfigMap", "pre-delete/Role"} {
		if got := objects[key].Metadata.Namespace; got != "nodes" {
			t.Errorf("%s is in %q", key, got)
		}
	}
	var alerts []string
	for _, rule := range objects["PrometheusRule"].Spec.Groups[0].Rules {
		alerts = append(alerts, rule.Expr)
	}
	for _, want := range []string{"absent(sealgate_build_info", `unavailable{namespace="nodes",daemonset="gate-sealgate-node"}`} {
		if !strings.Contains(strings.Join(alerts, " "), want) {
			t.Errorf("no alert has %s: %q", want, alerts)
		}
	}

	args := objects["pre-delete/Job"].container().Args
	var patched object
	testkit.Check(json.Unmarshal([]byte(args[4]), &patched))
	if !slices.Equal(args[2:4], []string{"nodes", objects["DaemonSet"].Metadata.Name}) {
		t.Errorf("the hook runs %q", args)
	}
	hosts := w.write("containerd/certs.d/_default/hosts.toml", []byte("# Written by sealgate node install, format 1.\n"))
	w.start("Removed", w.asPod(patched.container(), "node")...).stop(syscall.SIGTERM)
	if _, err := os.Stat(hosts); err == nil {
		t.Error("the node is still set up")
	}
}

func TestANodePodIsReadyOnceSetUpAndFollowsItsCA(t *testing.T) {
	w := newWorld(t, "helm")
	w.writef("containerd/config.toml", "%sconfig_path = %q\n", runtimes["containerd"], w.path("containerd/certs.d"))
	w.write("node/ca.crt", w.ca.PEM())
	objects := w.render("tls: {secretName: t}\n" + w.nodeValues("address: 'https://127.0.0.1:5000', caSecret: t"))
	c := objects["DaemonSet"].container()
	probe := w.asPod(container{Args: c.Startup.Exec.Command[1:]}, "node")
	w.write("ready", nil) // from before the container restarted
	w.start("waiting", w.asPod(c, "node")...)
	w.fails("not set up yet", probe...)

	w.deploy(objects)
	w.eventually("the pod is ready", func() bool {
		_, err := w.try(probe...)
		return err == nil
	})
	both := string(w.ca.PEM()) + string(testkit.NewCA("next").PEM())
	w.write("node/ca.crt", []byte(both))
	w.eventually("the node has both CAs", func() bool {
		return string(testkit.Must(os.ReadFile(w.path("containerd/certs.d/_default/sealgate-ca.pem")))) == both
	})
}
