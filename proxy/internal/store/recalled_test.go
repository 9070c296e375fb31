package store

import (
	"errors"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/sealgate/sealgate/e2e/testkit"
	"github.com/sealgate/sealgate/signatures"
)

const (
	recalledIndex = `{"schemaVersion":2,"manifests":[]}`
	// The name is that of version 1, which every later release must read.
	frozenRecalled = "cache/team/recalled/v1/content/sha256/bc/bc5857ac9458293d5111ab85c952172cd7f56bceb4e3014ddc4cafac8927b313"
)

var recalledDigest = digest.FromString(recalledIndex)

func openReplica(t *testing.T, endpoint string) *Store {
	s := testkit.Must(Open(Options{
		Dir: t.TempDir(), Limits: Limits{MaxSize: 1 << 20}, Log: slog.New(slog.DiscardHandler),
		Bucket: &BucketOptions{Bucket: "cache", Prefix: "team", Endpoint: endpoint},
	}))
	s.bucket.patience, s.sharedRecalls.patience = time.Minute, time.Minute // the machine may be busy
	t.Cleanup(func() { testkit.Check(s.Close()) })
	return s
}

func startBucket(t *testing.T) (dir, endpoint string) {
	dir = t.TempDir()
	testkit.Check(os.Mkdir(filepath.Join(dir, "cache"), 0o755))
	return dir, testkit.StartS3(t, dir)
}

func TestARecalledManifestReachesAnotherReplica(t *testing.T) {
	dir, endpoint := startBucket(t)
	first, second := openReplica(t, endpoint), openReplica(t, endpoint)
	before := second.RecallStamp(t.Context())
	if _, err := second.FindRecalled(t.Context(), recalledDigest); !errors.Is(err, signatures.ErrNotFound) {
		t.Errorf("at first it gets %v", err)
	}
	testkit.Check(first.KeepRecalled(t.Context(), recalledDigest, []byte(recalledIndex)))
	if kept := testkit.Must(os.ReadFile(filepath.Join(dir, frozenRecalled))); string(kept) != recalledIndex {
		t.Errorf("the bucket has %q", kept)
	}
	if second.RecallStamp(t.Context()) == before {
		t.Error("the stamp is the same")
	}
	if data, err := second.FindRecalled(t.Context(), recalledDigest); string(data) != recalledIndex {
		t.Errorf("then it gets %q, %v", data, err)
	}
}

func TestCheckMendsARecalledManifestFromItsOtherCopy(t *testing.T) {
	dir, endpoint := startBucket(t)
	s := openReplica(t, endpoint)
	testkit.Check(s.KeepRecalled(t.Context(), recalledDigest, []byte(recalledIndex)))
	shared, local := filepath.Join(dir, frozenRecalled), s.recalled.path(contentName(recalledDigest))
	for _, damaged := range [][]string{{}, {shared}, {local}, {shared, local}} {
		for _, name := range damaged {
			testkit.Check(os.WriteFile(name, []byte("damaged"), 0o600))
		}
		repaired, broken, err := s.Check(t.Context(), func(int64) {})
		if len(repaired) != len(damaged)%2 || len(broken) != len(damaged)/2 || err != nil {
			t.Errorf("with %q damaged: %q, %q, %v", damaged, repaired, broken, err)
		}
	}
	if _, err := s.FindRecalled(t.Context(), recalledDigest); err == nil || !strings.Contains(err.Error(), "damaged") {
		t.Errorf("it gets %v", err)
	}
}

func TestOneBreakerCoversRecallsAndTheHistory(t *testing.T) {
	testkit.SetAWSCredentials(t)
	var calls atomic.Int32
	failing := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		calls.Add(1)
		w.WriteHeader(http.StatusBadRequest)
	}))
	defer failing.Close()
	s := openReplica(t, failing.URL)
	if _, err := s.FindRecalled(t.Context(), recalledDigest); err == nil || errors.Is(err, signatures.ErrNotFound) {
		t.Errorf("the recall gets %v", err)
	}
	if _, err := s.History().Read(t.Context(), latest, Shared); err == nil || calls.Load() != 1 {
		t.Errorf("the history gets %v, after %d calls in all", err, calls.Load())
	}
}
