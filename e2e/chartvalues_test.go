//go:build e2e

package e2e

import (
	"strings"
	"testing"
)

// The hosts in NO_PROXY are compared as text, and never resolved.
func TestNamesThatAreNotDialledKeepTheNodesDNS(t *testing.T) {
	w := newWorld(t, "helm")
	const values = "env: [{name: HTTPS_PROXY, value: 'http://proxy.corp.example:3128'}, {name: NO_PROXY, value: 'localhost,.svc,.cluster.local'}]"
	if got := w.render(values)["Deployment"].Spec.Template.Spec.DNS; got != "Default" {
		t.Errorf("got %s, so replicas need the cluster's DNS to pull its image", got)
	}
}

// These resolved when replicas always had the cluster's DNS.
func TestClusterNamesKeepResolving(t *testing.T) {
	w := newWorld(t, "helm")
	for _, values := range []string{
		"config: {upstreams: [{name: a.io, url: 'https://harbor.harbor'}]}",
		"config: {cache: {s3: {bucket: b, endpoint: 'http://minio-0.minio.storage:9000'}}}",
	} {
		if got := w.render(values)["Deployment"].Spec.Template.Spec.DNS; got != "ClusterFirst" {
			t.Errorf("%s: got %s", values, got)
		}
	}
}

func TestKeepFreeCanBeZero(t *testing.T) {
	w := newWorld(t, "helm")
	if got := w.render("config: {cache: {keepFree: 0}}")["ConfigMap"].Data["sealgate.yaml"]; strings.Contains(got, "keepFree: 20%") {
		t.Errorf("got %s", got)
	}
}
