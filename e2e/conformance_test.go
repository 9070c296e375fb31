//go:build e2e

package e2e

import (
	"regexp"
	"testing"

	"github.com/sealgate/sealgate/e2e/testkit"
)

func TestOCIConformancePull(t *testing.T) {
	w := newWorld(t, "conformance")
	key, repository := testkit.NewCosignKey(), w.registry.Repository("conformance/repo1")
	image, index := repository.PushImage("image"), repository.PushMultiPlatform("index")
	key.SignBundle(repository, image)
	key.SignBundle(repository, index)
	w.serve(w.keyPolicy("sealgate.yaml", key, ""))
	// In read-only mode the suite panics while it writes results.yaml, after it has printed its verdict, so
	// the exit status says nothing.
	output, _ := w.try("env", "OCI_REGISTRY=127.0.0.1:5000", "OCI_TLS=disabled", "OCI_RESULTS_DIR=results",
		"OCI_API_PUSH=false", "OCI_API_BLOBS_DELETE=false", "OCI_API_MANIFESTS_DELETE=false", "OCI_API_TAGS_DELETE=false",
		"OCI_API_BLOBS_DIGEST_HEADER=true", // the suite reads a manifest's digest header only if it pushed that manifest
		"OCI_RO_DATA_TAGS=image index",
		"OCI_RO_DATA_MANIFESTS="+image.Digest.String()+" "+index.Digest.String(),
		"OCI_RO_DATA_BLOBS="+image.Layer.Digest.String()+" "+image.Config.Digest.String()+" "+index.Children[1].Layer.Digest.String(),
		"OCI_RO_DATA_REFERRERS="+image.Digest.String(),
		"conformance")
	if !regexp.MustCompile(`OCI Conformance Result: Pass\s+Disabled\.+: +\d+\s+Skip\.+: +0\s+Pass\.+: +22\s+FAIL\.+: +0\s+Error\.+: +0\s`).MatchString(output) {
		t.Error(output)
	}
}
