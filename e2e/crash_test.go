//go:build e2e

package e2e

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/sealgate/sealgate/e2e/testkit"
)

// The seed fixes the choices. Where a kill lands still varies from run to run, which is the point.
func TestKillsFaultsAndEvictionsServeNoWrongByte(t *testing.T) {
	w := newWorld(t)
	key, repository := testkit.NewCosignKey(), w.registry.Repository("app")
	var images []testkit.Image
	for i := range 9 {
		if images = append(images, repository.PushSized(fmt.Sprint("v", i), runtime.GOARCH, 1<<20)); i > 0 {
			key.Sign(repository, images[i])
		}
	}
	var mu sync.Mutex
	random := rand.New(rand.NewPCG(2026, 1))
	roll := func(n int) int {
		mu.Lock()
		defer mu.Unlock()
		return random.IntN(n)
	}
	w.registry.SetFault(func(out http.ResponseWriter, r *http.Request, next http.Handler) {
		switch n := roll(12); n {
		case 0:
			out.WriteHeader(http.StatusServiceUnavailable)
		case 1, 2:
			next.ServeHTTP(&spoiler{ResponseWriter: out, after: roll(1 << 20), cut: n == 1}, r)
		default:
			slowly(time.Millisecond)(out, r, next)
		}
	})
	config := w.keyPolicy("sealgate.yaml", key, "cache: {dir: cache, maxSize: 4MiB, tagTTL: 100ms, verdictTTL: 100ms}")

	var served atomic.Int32
	pull := func(i int) (whole bool) {
		whole = true
		for path, want := range map[string]digest.Digest{fmt.Sprint("manifests/v", i): images[i].Digest, "blobs/" + images[i].Layer.Digest.String(): images[i].Layer.Digest} {
			status, body := get("http://127.0.0.1:5000/v2/app/" + path)
			if status == http.StatusOK && (i == 0 || digest.FromBytes(body) != want) || i == 0 && status == 0 && len(body) > 1000 {
				t.Errorf("%s: wrong bytes, or those of the unsigned image, were served", path)
			}
			whole = whole && status == http.StatusOK
		}
		return whole
	}
	for range 15 {
		server := w.serve(config)
		var pulls sync.WaitGroup
		for range 6 {
			pulls.Go(func() {
				for range 12 {
					if pull(roll(len(images))) {
						served.Add(1)
					}
				}
			})
		}
		time.Sleep(time.Duration(50+roll(400)) * time.Millisecond)
		server.stop(syscall.SIGKILL)
		pulls.Wait()
	}
	if served.Load() == 0 {
		t.Error("no pull ever completed, so nothing was tested")
	}

	w.registry.SetFault(nil)
	if report := w.run("sealgate", "cache", "check", "--config", config); !strings.Contains(report, "0 repaired, 0 broken") {
		t.Errorf("the kills left damage: %s", report)
	}
	server := w.serve(config)
	for i := 1; i < len(images); i++ {
		if pull(i); !pull(i) {
			t.Errorf("image %d cannot be pulled after the faults", i)
		}
	}
	server.stop(syscall.SIGTERM)
	if left := testkit.Must(filepath.Glob(w.path("cache/tmp/*"))); len(left) > 0 {
		t.Errorf("scratch files were left: %v", left)
	}
}

// spoiler cuts a body, or flips one bit of it, after some bytes.
type spoiler struct {
	http.ResponseWriter
	after int
	cut   bool
}

func (s *spoiler) Write(p []byte) (int, error) {
	if s.after -= len(p); s.after < 0 && s.after >= -len(p) {
		if s.cut {
			panic(http.ErrAbortHandler)
		}
		p = bytes.Clone(p)
		p[0] ^= 1
	}
	return s.ResponseWriter.Write(p)
}

func TestKilledImportShowsAllOrNothing(t *testing.T) {
	w := newWorld(t)
	key, repository := testkit.NewCosignKey(), w.registry.Repository("app")
	index := repository.PushIndex("v1", repository.PushSized("", "amd64", 24<<20), repository.PushSized("", "arm64", 24<<20))
	key.Sign(repository, index)
	w.run("sealgate", "export", "--config", w.keyPolicy("outside.yaml", key, "cache: {dir: outside}"), "--output", "images.tar", "app:v1")
	config := w.keyPolicy("inside.yaml", key, "offline: true\ncache: {dir: inside, tagTTL: 0s, verdictTTL: 0s}")
	w.serve(config)

	visible := func() bool {
		status, _ := get("http://127.0.0.1:5000/v2/app/manifests/v1")
		for _, child := range index.Children {
			if _, body := get("http://127.0.0.1:5000/v2/app/blobs/" + child.Layer.Digest.String()); status == http.StatusOK && digest.FromBytes(body) != child.Layer.Digest {
				t.Fatalf("the image is there without its layer %s", child.Layer.Digest)
			}
		}
		return status == http.StatusOK
	}
	kills := 0
	for wait := 10 * time.Millisecond; !visible(); wait += wait/4 + 5*time.Millisecond {
		importer := w.start("", "sealgate", "import", "--config", config, "images.tar")
		time.Sleep(wait)
		importer.stop(syscall.SIGKILL)
		if kills++; kills > 40 {
			t.Fatal("the import never finished")
		}
	}
	w.run("sealgate", "import", "--config", config, "images.tar")
	w.run("sealgate", "cache", "check", "--config", config)
}

func TestFullDiskStreams(t *testing.T) {
	w := newWorld(t)
	key, repository := testkit.NewCosignKey(), w.registry.Repository("app")
	testkit.Check(os.Mkdir(w.path("small"), 0o700))
	testkit.Check(syscall.Mount("small", w.path("small"), "tmpfs", 0, "size=1m"))
	t.Cleanup(func() { _ = syscall.Unmount(w.path("small"), syscall.MNT_DETACH) })
	w.serve(w.keyPolicy("sealgate.yaml", key, "cache: {dir: small/cache}"))
	for _, tag := range []string{"filling", "full"} {
		image := repository.PushSized(tag, runtime.GOARCH, 4<<20)
		key.Sign(repository, image)
		get("http://127.0.0.1:5000/v2/app/manifests/" + tag)
		if status, body := get("http://127.0.0.1:5000/v2/app/blobs/" + image.Layer.Digest.String()); digest.FromBytes(body) != image.Layer.Digest {
			t.Errorf("%s: status %d with %d bytes", tag, status, len(body))
		}
		_ = os.WriteFile(w.path("small/filler"), make([]byte, 2<<20), 0o600) // fails once the disk is full
	}
}

func TestShutdownLetsAPullFinish(t *testing.T) {
	w := newWorld(t)
	key, repository := testkit.NewCosignKey(), w.registry.Repository("app")
	image := repository.PushSized("v1", runtime.GOARCH, 1<<20)
	key.Sign(repository, image)
	server := w.serve(w.keyPolicy("sealgate.yaml", key, ""))
	get("http://127.0.0.1:5000/v2/app/manifests/v1")
	w.registry.SetFault(slowly(30 * time.Millisecond))
	pulled := make(chan []byte)
	go func() {
		_, body := get("http://127.0.0.1:5000/v2/app/blobs/" + image.Layer.Digest.String())
		pulled <- body
	}()
	w.eventually("the download begins", func() bool { return w.registry.Count(image.Layer.Digest.String()) > 0 })
	server.stop(syscall.SIGTERM)
	if body := <-pulled; digest.FromBytes(body) != image.Layer.Digest || !server.ProcessState.Success() {
		t.Errorf("got %d bytes, and the server ended with %v", len(body), server.ProcessState)
	}
}
