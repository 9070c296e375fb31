package proxy_test

import (
	"maps"
	"net/http"
	"os"
	"slices"
	"testing"

	"github.com/sealgate/sealgate/e2e/testkit"
	"github.com/sealgate/sealgate/proxy"
	"github.com/sealgate/sealgate/trust"
)

func TestAPruneUndoesAnImportThatHasNoReceipt(t *testing.T) {
	r := newRig(t)
	first := r.signed("v1", 64)
	earlier := r.export(selecting(":v1"))
	second := r.signed("v1", 64)
	r.wait(0)
	later := r.export(selecting(":v1"))
	r.goInside()
	r.imports(earlier)
	before, receipts := r.files("imported"), r.files("imported/pins")
	r.imports(later)
	for name := range r.files("imported/pins") { // it is written last
		if receipts[name] == 0 {
			testkit.Check(os.Remove(name))
		}
	}
	testkit.Must(r.proxy.Load().Prune(t.Context(), 0, 0))
	r.restart()
	r.pull("v1", first)
	r.manifest(second).is(http.StatusNotFound)
	if after := r.files("imported"); !slices.Equal(slices.Sorted(maps.Keys(after)), slices.Sorted(maps.Keys(before))) {
		t.Errorf("%d files are left, of %d before", len(after), len(before))
	}
}

func TestAFailedImportTakesNoImmutableTag(t *testing.T) {
	r := newRig(t)
	rule := trust.Rule{Images: imagesNamed("**"), AllowUnsigned: true}
	r.rules(rule)
	incomplete := r.repo.PushImage("1.2.3")
	folder := r.exportFolder(":1.2.3")
	testkit.Check(os.Remove(folder + "/blobs/sha256/" + incomplete.Layer.Digest.Encoded()))
	whole := r.repo.PushImage("1.2.3")
	r.wait(0)
	archive := r.export(selecting(":1.2.3"))

	rule.ImmutableTags = []string{"*"}
	r.rules(rule)
	r.goInside()
	if _, err := r.proxy.Load().Import(t.Context(), proxy.ImportOptions{Input: folder}); err == nil || len(r.files("imported")) > 0 {
		t.Errorf("the import gave %v, and left %v", err, r.files("imported"))
	}
	r.imports(archive)
	r.pull("1.2.3", whole)
}
