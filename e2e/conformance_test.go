//go:build e2e

package e2e

import (
	"os"
	"regexp"
	"strconv"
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
	output := w.run("env", "OCI_REGISTRY=127.0.0.1:5000", "OCI_TLS=disabled", "OCI_RESULTS_DIR=results",
		"OCI_API_PUSH=false", "OCI_API_BLOBS_DELETE=false", "OCI_API_MANIFESTS_DELETE=false", "OCI_API_TAGS_DELETE=false",
		"OCI_API_BLOBS_DIGEST_HEADER=true", // the suite reads a manifest's digest header only if it pushed that manifest
		"OCI_RO_DATA_TAGS=image index",
		"OCI_RO_DATA_MANIFESTS="+image.Digest.String()+" "+index.Digest.String(),
		"OCI_RO_DATA_BLOBS="+image.Layer.Digest.String()+" "+image.Config.Digest.String()+" "+index.Children[1].Layer.Digest.String(),
		"OCI_RO_DATA_REFERRERS="+image.Digest.String(),
		"conformance")
	report := string(testkit.Must(os.ReadFile(w.path("results/junit.xml"))))
	count := func(attribute string) int {
		return testkit.Must(strconv.Atoi(regexp.MustCompile(" " + attribute + `="(\d+)"`).FindStringSubmatch(report)[1]))
	}
	if passed := len(regexp.MustCompile(`status="passed"`).FindAllString(report, -1)); passed < 10 || count("failures")+count("errors") > 0 {
		t.Errorf("%d passed:\n%s", passed, output)
	}
}
