package proxy_test

import (
	"bytes"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/sealgate/sealgate/e2e/testkit"
	"github.com/sealgate/sealgate/proxy"
)

func TestDamagedStoreIsFetchedAgain(t *testing.T) {
	r := newRig(t)
	image := r.signed("v1", 300<<10)
	r.pull("v1", image)
	for _, damage := range []func([]byte) []byte{
		func(data []byte) []byte { return data[:len(data)/2] },
		func(data []byte) []byte { return append(data, 'x') },
		func(data []byte) []byte { return make([]byte, len(data)) },
	} {
		r.restart()
		for name := range r.files("pulled") {
			testkit.Check(os.WriteFile(name, damage(testkit.Must(os.ReadFile(name))), 0o600))
		}
		r.pull("v1", image)
	}
	// And under a proxy that has already checked the file.
	testkit.Check(os.Truncate(r.storedPath(image.Layer.Digest), 10))
	r.pull("v1", image)
	r.asked(5, "GET", image.Layer.Digest.String())
}

func TestCacheEmptiedUnderTheProxy(t *testing.T) {
	r := newRig(t)
	image := r.signed("v1", 64)
	r.pull("v1", image)
	waitUntil(t, "the folder is removed", func() bool { return os.RemoveAll(r.options.Cache.Dir) == nil })
	r.pull("v1", image)
	r.restart()
	if r.pull("v1", image); !r.stores(image.Layer.Digest) {
		t.Error("the cache is not in use again")
	}
}

func TestUnwritableCacheStreams(t *testing.T) {
	r := newRig(t)
	index := r.repo.PushMultiPlatform("v1")
	child := index.Children[0]
	r.key.Sign(r.repo, index)
	// A file in a folder's place stops root too.
	for _, folder := range append(testkit.Must(filepath.Glob(r.options.Cache.Dir+"/tmp/*")), r.options.Cache.Dir+"/pulled") {
		testkit.Check(os.RemoveAll(folder))
		testkit.Check(os.WriteFile(folder, nil, 0o600))
	}
	r.tag("v1").serves(index.Digest)
	r.pull(child.Digest.String(), child)
}

func TestDiskFillsDuringADownload(t *testing.T) {
	const marker = "SEALGATE_TEST_SMALL_FILES"
	if os.Getenv(marker) == "" { // the limit holds for a whole process
		t.Parallel()
		child := exec.Command(testkit.Must(os.Executable()), "-test.run=^"+t.Name()+"$")
		child.Env = append(os.Environ(), marker+"=1")
		if output, err := child.CombinedOutput(); err != nil {
			t.Fatalf("%v\n%s", err, output)
		}
		return
	}
	r := newRig(t)
	image := r.signed("v1", 2<<20)
	data := r.content(image.Layer)
	var before syscall.Rlimit
	testkit.Check(syscall.Getrlimit(syscall.RLIMIT_FSIZE, &before))
	testkit.Check(syscall.Setrlimit(syscall.RLIMIT_FSIZE, &syscall.Rlimit{Cur: 700_000, Max: before.Max}))
	defer func() { testkit.Check(syscall.Setrlimit(syscall.RLIMIT_FSIZE, &before)) }()

	r.pull("v1", image)
	if got := r.blob(image.Layer, "Range", "bytes=1000000-1000099").is(206); !bytes.Equal(got.body, data[1000000:1000100]) {
		t.Error("the range has other bytes")
	}
	data[10] ^= 1 // in the part that the disk takes
	r.intercept(image.Layer.Digest.String(), answerWith(data))
	r.blob(image.Layer).fails()
	if r.stores(image.Layer.Digest) {
		t.Error("a part of the layer is stored")
	}
}

func TestBlobOverMaxSizeIsStreamed(t *testing.T) {
	r := newRig(t)
	r.options.Cache.MaxSize = 1 << 20
	r.reload()
	small, large := r.signed("small", 50<<10), r.signed("large", 2<<20)
	r.pull("small", small)
	r.pull("large", large)
	if r.stores(large.Layer.Digest) || !r.stores(small.Layer.Digest) {
		t.Error("the large layer took the place of the small one")
	}
}

func TestLeastRecentlyUsedIsEvicted(t *testing.T) {
	r := newRig(t)
	r.options.Cache.MaxSize = 3900 << 10
	r.reload()
	images := []testkit.Image{r.signed("v1", 1000<<10), r.signed("v2", 1000<<10), r.signed("v3", 1000<<10), r.signed("v4", 1000<<10)}
	for i, image := range images[:3] {
		r.pull(image.Digest.String(), image)
		testkit.Check(os.Chtimes(r.storedPath(image.Layer.Digest), time.Now().Add(time.Duration(i-10)*time.Minute), time.Time{}))
	}
	r.pull("v1", images[0])
	r.pull("v4", images[3])
	waitUntil(t, "the cache is within its size", func() bool {
		var total int64
		for _, size := range r.files("pulled") {
			total += size
		}
		return total <= r.options.Cache.MaxSize
	})
	for i, image := range images {
		if r.stores(image.Layer.Digest) == (i == 1) {
			t.Errorf("layer %d: stored is %v, and only the second should be gone", i+1, i == 1)
		}
	}
	r.pull("v2", images[1])
}

func TestEvictionTakesLayersBeforeEvidence(t *testing.T) {
	r := newRig(t)
	r.rules(r.scanRule())
	image := r.repo.PushSized("v1", "amd64", 10<<10)
	attestation := r.key.Attest(r.repo, image, scanType, `"`+strings.Repeat("a", 100<<10)+`"`).Layer
	r.pull("v1", image)
	testkit.Check(os.Chtimes(r.storedPath(attestation.Digest), time.Now().Add(-time.Minute), time.Time{}))
	size := testkit.Must(r.proxy.Load().Inventory(t.Context())).CacheSize
	testkit.Must(r.proxy.Load().Prune(t.Context(), size-1, 0))
	if r.stores(image.Layer.Digest) || !r.stores(attestation.Digest) {
		t.Error("the attestation went before the layer")
	}
}

func TestEvictionSparesADownloadInProgress(t *testing.T) {
	r := newRig(t)
	image := r.signed("v1", 1<<20)
	data, resume := r.pauseLayer(image)
	r.tag("v1").is(200)
	start, rest := r.begin(image)
	defer rest.Close()
	testkit.Must(r.proxy.Load().Prune(t.Context(), 0, 0))
	resume()
	if !bytes.Equal(append(start, testkit.Must(io.ReadAll(rest))...), data) {
		t.Error("the client got other bytes")
	}
	r.pull("v1", image)
}

func TestTwoProxiesShareAFolder(t *testing.T) {
	r := newRig(t)
	image := r.signed("v1", 1<<20)
	data, resume := r.pauseLayer(image)
	r.tag("v1").is(200)
	start, rest := r.begin(image)
	defer rest.Close()

	second := &rig{T: t, options: r.options}
	second.start() // must leave the first one's download alone
	resume()
	if !bytes.Equal(append(start, testkit.Must(io.ReadAll(rest))...), data) {
		t.Error("the client got other bytes")
	}
	second.pull("v1", image)
	r.asked(1, image.Layer.Digest.String())

	second.key = testkit.NewCosignKey()
	second.rules(second.signedRule())
	second.blob(image.Layer).fails()
	r.pull("v1", image)
}

func TestForeignFolderIsRefused(t *testing.T) {
	r := newRig(t)
	for _, c := range []struct{ file, content, want string }{
		{"sealgate-cache.json", `{"version":2}`, "version 2"}, {"sealgate-cache.json", "{", "damaged"}, {"pulled", "", "empty folder"},
	} {
		options := r.options
		options.Cache.Dir = t.TempDir()
		testkit.Check(os.WriteFile(filepath.Join(options.Cache.Dir, c.file), []byte(c.content), 0o600))
		if _, err := proxy.New(options); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("with %v: %v", c, err)
		}
	}
}
