package proxy_test

import (
	"bytes"
	"crypto"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/sealgate/sealgate/e2e/testkit"
	"github.com/sealgate/sealgate/proxy"
	"github.com/sealgate/sealgate/signatures"
	"github.com/sealgate/sealgate/signatures/cosign"
	"github.com/sealgate/sealgate/trust"
)

func onTrial(rule trust.Rule) trust.Rule {
	rule.Audit = true
	return rule
}

// startBucket returns a bucket in memory. Hook sees each request first, and reports whether to refuse it.
func startBucket(t *testing.T, hook func(*http.Request) (refuse bool)) *proxy.Bucket {
	var objects sync.Map
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		key := strings.TrimPrefix(request.URL.Path, "/cache/")
		switch data, exists := objects.Load(key); {
		case hook(request):
			http.Error(w, "<Error><Code>AccessDenied</Code></Error>", http.StatusForbidden)
		case request.URL.Query().Has("list-type"):
			fmt.Fprint(w, "<ListBucketResult>")
			for name := range objects.Range {
				if strings.HasPrefix(name.(string), request.URL.Query().Get("prefix")) {
					fmt.Fprintf(w, "<Contents><Key>%s</Key></Contents>", name)
				}
			}
			fmt.Fprint(w, "</ListBucketResult>")
		case request.Method == http.MethodPut:
			body, _ := io.ReadAll(request.Body)
			objects.Store(key, body)
		case request.Method == http.MethodDelete:
			objects.Delete(key)
		case exists:
			_, _ = w.Write(data.([]byte))
		default:
			http.Error(w, "<Error><Code>NoSuchKey</Code></Error>", http.StatusNotFound)
		}
	}))
	t.Cleanup(server.Close)
	testkit.SetAWSCredentials(t)
	return &proxy.Bucket{Name: "cache", Region: "us-east-1", Endpoint: server.URL}
}

func TestATrialKeepsADeniedSignatureRepositoryClosed(t *testing.T) {
	r := newRig(t)
	const path = "/v2/" + rigHost + "/signatures/"
	rule := ruleRequiring(testkit.Must(cosign.New(cosign.Options{Keys: []crypto.PublicKey{r.key.Public()}, Repository: rigHost + "/signatures"})))
	deny := trust.Rule{Images: imagesNamed(rigHost + "/signatures"), Deny: "private"}
	image, unrelated := r.repo.PushImage("v1"), r.repo.PushImage("")
	signature := r.key.Sign(r.registry.Repository("signatures"), image)
	for _, rules := range [][]trust.Rule{{deny, rule}, {onTrial(recalling("**", unrelated)), deny, rule}} {
		t.Logf("with %d rules", len(rules))
		r.rules(rules...)
		r.tag("v1").serves(image.Digest)
		r.get(path + "manifests/" + testkit.CosignTag(image, "sig")).denied("private")
		r.get(path + "blobs/" + signature.Layer.Digest.String()).denied("private")
	}
}

func TestAFurtherRecallDoesNotLiftTheFirst(t *testing.T) {
	r := newRig(t)
	child := r.signed("child", 64)
	ofIndex, trial := recalling(rigApp, r.repo.PushIndex("v1", child)), onTrial(recalling(rigApp, child))
	r.rules(ofIndex, trial, r.signedRule())
	r.tag("child").denied("INC-12")
	t.Log("with the child recalled too")
	r.rules(ofIndex, trial, recalling("**", child), r.signedRule())
	r.tag("child").denied("INC-12")
}

func TestAKeptCopyThatGrewIsNotAbsent(t *testing.T) {
	r := newRig(t)
	child := r.signed("child", 64)
	index := r.repo.PushIndex("v1", child)
	r.rules(recalling("**", index), r.signedRule())
	r.tag("v1").denied("INC-12")
	testkit.Must(r.proxy.Load().Prune(t.Context(), 0, 0))
	for name := range r.files("recalled") {
		testkit.Check(os.Truncate(name, signatures.MaxManifestSize+1))
	}
	r.restart()
	r.tag("child").fails()
}

func TestAMalformedSecondSignatureHidesNoScan(t *testing.T) {
	r := newRig(t)
	image := r.repo.PushImage("v1")
	newest := bytes.Replace(r.key.Envelope(scanOf(image, 2022, false)), []byte(`"}]}`), []byte(`"},{"sig":"-----BEGIN PGP SIGNATURE-----"}]}`), 1)
	r.repo.AddToTag(image, "att", r.repo.PushBlob(envelopeType, r.key.Envelope(scanOf(image, 2021, true))), r.repo.PushBlob(envelopeType, newest))
	r.rules(r.newestScanRule())
	r.tag("v1").fails()
}

func TestAFailedMigrationIsNotMarkedDone(t *testing.T) {
	r := newRig(t)
	r.options.Upstreams[0].Offline, r.options.Cache = true, proxy.Cache{Dir: unpackFrozen(t, "imports.tar")}
	r.restart()
	content, links := r.files("imported/content"), filepath.Join(r.options.Cache.Dir, "imported", "links")
	testkit.Check(errors.Join(os.Rename(links, links+".away"), os.WriteFile(links, nil, 0o600))) // they cannot be read for a moment
	if _, err := r.proxy.Load().Prune(t.Context(), 0, 0); err == nil {
		t.Fatal("the prune succeeded")
	}
	testkit.Check(errors.Join(os.Remove(links), os.Rename(links+".away", links)))
	testkit.Must(r.proxy.Load().Prune(t.Context(), 0, 0))
	if left := r.files("imported/content"); len(left) != len(content) {
		t.Errorf("%d of %d imported files are left", len(left), len(content))
	}
}

func TestAnImportWithNoReceiptTakesNoTag(t *testing.T) {
	r := newRig(t)
	rule := trust.Rule{Images: imagesNamed("**"), AllowUnsigned: true}
	r.rules(rule)
	r.repo.PushImage("1.0")
	first := r.export(selecting(":1.0"))
	r.repo.PushImage("1.0")
	r.emptyCache()
	second := r.export(selecting(":1.0"))
	rule.ImmutableTags = []string{"*"}
	r.rules(rule)
	r.goInside()
	pins := filepath.Join(r.options.Cache.Dir, "imported", "pins")
	testkit.Check(errors.Join(os.MkdirAll(filepath.Dir(pins), 0o700), os.WriteFile(pins, nil, 0o600)))
	if _, err := r.proxy.Load().Import(t.Context(), proxy.ImportOptions{Input: first}); err == nil {
		t.Fatal("the import succeeded")
	}
	testkit.Check(os.Remove(pins))
	r.tag("1.0").is(http.StatusNotFound)
	r.imports(second)
}

func TestAnImportThatHasTakenItsTagIsNotUndone(t *testing.T) {
	r := newSerialRig(t)
	rule := trust.Rule{Images: imagesNamed("**"), AllowUnsigned: true}
	r.rules(rule)
	r.repo.PushImage("1.0")
	archive := r.export(selecting(":1.0"))
	var isClaimed atomic.Bool
	r.options.Cache.Bucket = startBucket(t, func(request *http.Request) bool {
		return isClaimed.Load() || strings.Contains(request.URL.Path, "/admitted.") && isClaimed.Swap(true)
	})
	r.options.Upstreams[0].Offline = true
	r.emptyCache()
	rule.ImmutableTags = []string{"*"}
	r.rules(rule)
	_, err := r.proxy.Load().Import(t.Context(), proxy.ImportOptions{Input: archive})
	if receipts := len(r.files("imported/pins")); isClaimed.Load() && receipts == 0 {
		t.Errorf("the import is undone, and holds the tag: %v", err)
	}
}

func TestDamageInTheBucketsCacheLeavesNoRecallUndecided(t *testing.T) {
	r := newSerialRig(t)
	image, index := r.signed("v1", 64), r.repo.PushMultiPlatform("")
	bucket := startBucket(t, func(*http.Request) bool { return false })
	hex := index.Digest.Encoded()
	put := testkit.Must(http.NewRequest(http.MethodPut, bucket.Endpoint+"/cache/v1/content/sha256/"+hex[:2]+"/"+hex, strings.NewReader("damaged")))
	stored, err := http.DefaultClient.Do(put)
	if err != nil {
		t.Fatal(err)
	}
	stored.Body.Close()
	r.options.Cache.Bucket = bucket
	r.restart()
	r.rules(recalling("**", index), r.signedRule())
	r.tag("v1").serves(image.Digest)
}

func TestARefusalWithNoPreviousImageIsBelieved(t *testing.T) {
	for name, adjust := range map[string]func(*rig, *trust.Rule){"refuse": asItIs, "previous": withPrevious} {
		t.Run(name, func(t *testing.T) {
			r, _ := newTimedRig(t, adjust)
			r.repo.PushImage("v1")
			r.tag("v1").denied(tooNew)
			history := filepath.Join(r.options.Cache.Dir, "history")
			testkit.Check(errors.Join(os.RemoveAll(history), os.WriteFile(history, nil, 0o600))) // any read now shows
			r.tag("v1").denied(tooNew)
		})
	}
}

func TestATrialWarnsOnceItsIndexIsSeen(t *testing.T) {
	r := newRig(t)
	child := r.signed("child", 64)
	index := r.repo.PushIndex("v1", child)
	r.rules(onTrial(recalling("**", index)), r.signedRule())
	r.tag("child").serves(child.Digest)
	time.Sleep(2 * time.Second) // the watcher has had its first looks
	r.tag("v1").serves(index.Digest).warns("INC-12")
	time.Sleep(2 * time.Second)
	r.tag("child").serves(child.Digest).warns("INC-12")
}
