//go:build e2e

package e2e

import (
	"fmt"
	"net/http"
	"os"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/opencontainers/go-digest"

	"github.com/sealgate/sealgate/e2e/testkit"
)

// timedReplica returns the configuration of a replica with an empty local folder.
func (w *world) timedReplica(port int) string {
	return w.writef(fmt.Sprint(port, ".yaml"), `version: 1
listen: 127.0.0.1:%d
admin: 127.0.0.1:%d
cache: {dir: %s, tagTTL: 0s, refusalTTL: 0s, s3: {bucket: cache, endpoint: 'http://127.0.0.1:7070', prefix: team}}
upstreams: [{name: %s, default: true}]
rules:
  - {images: ["**/slow"], allowUnsigned: true, minAge: 3d}
  - {images: ["**"], allowUnsigned: true, minAge: 4s, whileTooNew: previous, immutableTags: ["*.*.*"]}
`, port, port+1, w.scratch("local"), upstreamName)
}

func manifestFrom(port int, name, tag string) (int, []byte) {
	return get(fmt.Sprintf("http://127.0.0.1:%d/v2/%s/manifests/%s", port, name, tag))
}

func TestReplicasAgreeOnAnImagesAge(t *testing.T) {
	w := newWorld(t, "versitygw")
	s3 := w.bucket()
	first := w.serve(w.timedReplica(5010))
	w.registry.Repository("slow").PushImage("v1")
	original := w.registry.Repository("app").PushImage("1.2.3")
	_, refusal := manifestFrom(5010, "slow", "v1")
	w.eventually("the version is admitted", func() bool {
		status, _ := manifestFrom(5010, "app", "1.2.3")
		return status == http.StatusOK
	})

	t.Log("the history outlasts a kill, and a lifecycle rule on the cache")
	first.stop(syscall.SIGKILL)
	testkit.Check(os.RemoveAll(w.path("s3/cache/team/v1")))
	w.serve(w.timedReplica(5020))
	admission := regexp.MustCompile(`will be admitted at \S+Z`).Find(refusal)
	if status, again := manifestFrom(5020, "slow", "v1"); admission == nil || status != http.StatusForbidden || !strings.Contains(string(again), string(admission)) {
		t.Errorf("one replica says %s, and another %s", refusal, again)
	}
	elsewhere := w.timedReplica(5030)
	w.fails(string(admission), "sealgate", "verify", "--config", elsewhere, "slow:v1")
	moved := w.registry.Repository("app").PushImage("1.2.3")
	if status, body := manifestFrom(5020, "app", "1.2.3"); status != http.StatusForbidden || !strings.Contains(string(body), original.Digest.String()) {
		t.Errorf("the moved tag gives %d %s", status, body)
	}
	if _, metrics := get("http://127.0.0.1:5021/metrics"); !strings.Contains(string(metrics), "\nsealgate_moved_tags_total 1\n") {
		t.Error("no metric shows the move")
	}
	if listed := w.run("sealgate", "history", "--config", elsewhere, "app:1.2.3"); !regexp.MustCompile(fmt.Sprint(moved.Digest, `\s+\S+\s+`, original.Digest)).MatchString(listed) {
		t.Errorf("the history is:\n%s", listed)
	}

	s3.stop(syscall.SIGKILL)
	if status, body := manifestFrom(5020, "app", "1.2.3"); status < http.StatusInternalServerError || !strings.Contains(string(body), "history") {
		t.Errorf("with no bucket: %d %s", status, body)
	}
}

func TestRealClientsGetATagsPreviousImage(t *testing.T) {
	w := newWorld(t, append(clientTools, "versitygw")...)
	w.bucket()
	docker, podman, ctr := w.docker([]byte("{}")), w.podman(example("clients/podman/registries.conf")), w.ctr()
	w.serve(w.timedReplica(5000))
	pulls := []client{
		docker.with("pull", viaProxy+"/app:latest"), podman.with("pull", upstreamName+"/app:latest"),
		ctr(example("clients/containerd/hosts.toml")).with(upstreamName + "/app:latest"),
	}
	app := w.registry.Repository("app")
	for _, pull := range pulls {
		young := app.PushMultiPlatform("latest")
		w.fails("will be admitted at", pull...)
		app.Remove(young)
	}
	old := app.PushMultiPlatform("latest")
	w.eventually("the image is old enough", func() bool {
		_, body := manifestFrom(5000, "app", "latest")
		return digest.FromBytes(body) == old.Digest
	})
	for _, pull := range pulls {
		young := app.PushMultiPlatform("latest")
		w.run(pull...)
		if n := w.registry.Count(young.Children[0].Layer.Digest.String(), "GET"); n > 0 {
			t.Errorf("%v got the new image", pull)
		}
		app.Remove(young)
	}
}
