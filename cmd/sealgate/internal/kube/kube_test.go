package kube

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/sealgate/sealgate/e2e/testkit"
)

// standIn is an API server that answers as told. It also returns the reasons for which the cluster has waited.
func standIn(t *testing.T, api http.HandlerFunc) (*Cluster, *[]string) {
	server := httptest.NewServer(api)
	t.Cleanup(server.Close)
	token, reasons := filepath.Join(t.TempDir(), "token"), new([]string)
	testkit.Check(os.WriteFile(token, []byte("secret\n"), 0o600))
	waiting := func(reason string) { *reasons = append(*reasons, reason) }
	return &Cluster{url: server.URL, client: server.Client(), tokenFile: token, pause: time.Millisecond, waiting: waiting}, reasons
}

func onePod(metadata, ready string) string {
	return fmt.Sprintf(`{"items": [{"metadata": {"name": "a", "namespace": "n" %s},
		"status": {"phase": "Running", "podIP": "127.0.0.1", "conditions": [{"type": "Ready", "status": %q}]}}]}`, metadata, ready)
}

const stopping = `, "deletionTimestamp": "2026-01-01T00:00:00Z"`

func TestAReplicaIsRefreshedUntilItHasThePolicy(t *testing.T) {
	for _, pods := range []string{onePod("", "True"), onePod(stopping, "False")} {
		var touches atomic.Int32
		cluster, reasons := standIn(t, func(w http.ResponseWriter, r *http.Request) {
			if r.Method == http.MethodPatch && r.URL.Path == "/api/v1/namespaces/n/pods/a" && r.Header.Get("Authorization") == "Bearer secret" {
				touches.Add(1)
			}
			fmt.Fprint(w, pods)
		})
		replica := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			fmt.Fprintf(w, "# TYPE\nsealgate_config_info{hash=\"after%d\"} 1\n", touches.Load())
		}))
		err := cluster.AwaitPolicy(t.Context(), Pods{"n", "a=b"}, *testkit.Must(url.Parse(replica.URL)), "after3")
		if err != nil || touches.Load() != 3 || !slices.Equal(*reasons, []string{"a still has an earlier policy"}) {
			t.Errorf("%v after %d touches: %q", err, touches.Load(), *reasons)
		}
		replica.Close()
	}
}

func TestASilentReplicaIsWaitedForOnlyIfItTakesPulls(t *testing.T) {
	for pods, waits := range map[string]bool{onePod("", "True"): true, onePod("", "False"): false, onePod(stopping, "True"): false} {
		cluster, _ := standIn(t, func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, pods) })
		ctx, cancel := context.WithCancel(t.Context())
		cluster.waiting = func(string) { cancel() }
		err := cluster.AwaitPolicy(ctx, Pods{"n", "a=b"}, url.URL{Scheme: "http", Host: ":1"}, "new")
		if cancel(); (err != nil) != waits {
			t.Errorf("%s: %v", pods, err)
		}
	}
}

func TestARollOutEndsWhenEveryNodeHasTheNewPod(t *testing.T) {
	states := [][3]int{{1, 2, 2}, {2, 1, 2}, {2, 2, 1}, {2, 2, 2}}
	var looks atomic.Int32
	cluster, _ := standIn(t, func(w http.ResponseWriter, r *http.Request) {
		look := looks.Add(1)
		if patch := string(testkit.Must(io.ReadAll(r.Body))); (patch == "{}") != (look == 1) {
			t.Errorf("look %d has the patch %q", look, patch)
		}
		s := states[look-1]
		fmt.Fprintf(w, `{"metadata": {"generation": 2},
			"status": {"desiredNumberScheduled": 2, "observedGeneration": %d, "updatedNumberScheduled": %d, "numberAvailable": %d}}`, s[0], s[1], s[2])
	})
	if err := cluster.RollOut(t.Context(), "n", "nodes", "{}"); err != nil || int(looks.Load()) != len(states) {
		t.Errorf("%v after %d looks", err, looks.Load())
	}
}

func TestARefusalOfTheAPIIsNamed(t *testing.T) {
	cluster, _ := standIn(t, func(w http.ResponseWriter, _ *http.Request) {
		http.Error(w, `{"message": "daemonsets is forbidden"}`, http.StatusForbidden)
	})
	if err := cluster.RollOut(t.Context(), "n", "nodes", "{}"); err == nil || !strings.Contains(err.Error(), "daemonsets is forbidden") {
		t.Errorf("got %v", err)
	}
}

func TestASecretsNameCannotLeaveItsNamespace(t *testing.T) {
	cluster, _ := standIn(t, func(w http.ResponseWriter, r *http.Request) { fmt.Fprintf(w, `{"type": %q}`, r.URL.Path) })
	if got := testkit.Must(cluster.Secret(t.Context(), "shop", "login")).Type; got != "/api/v1/namespaces/shop/secrets/login" {
		t.Errorf("it asks for %s", got)
	}
	for _, name := range []string{"../../other/secrets/login", "", "..", "login?watch=1"} {
		if _, err := cluster.Secret(t.Context(), "shop", name); !errors.Is(err, ErrGone) {
			t.Errorf("%q: %v", name, err)
		}
	}
}
