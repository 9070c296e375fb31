package store

import (
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/sealgate/sealgate/e2e/testkit"
)

var (
	latest   = HistoryKey{Repository: "a.io/app", Reference: "latest"}
	sighting = Sighting{Event: Seen, Digest: digest.FromString(""), At: time.Date(2026, 3, 1, 10, 0, 0, 5, time.UTC)}
)

// The names are those of version 1, which every later release must read.
const (
	frozenSet   = "63b30b976b7ed6265b38066d16625913"
	frozenEntry = "seen.e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855.20260301T100000.000000005Z"
)

func openHistory(t *testing.T, options Options) *History {
	options.Limits.MaxSize, options.Log = 1<<20, slog.New(slog.DiscardHandler)
	s := testkit.Must(Open(options))
	t.Cleanup(func() { testkit.Check(s.Close()) })
	return s.History()
}

func plant(name string) {
	testkit.Check(os.MkdirAll(filepath.Dir(name), 0o700))
	testkit.Check(os.WriteFile(name, nil, 0o600))
}

func expectHistory(t *testing.T, h *History, want ...Sighting) {
	t.Helper()
	if got, err := h.Read(t.Context(), latest, Shared); err != nil || !slices.Equal(got, want) {
		t.Errorf("got %v, %v, want %v", got, err, want)
	}
}

func TestVersion1OfTheHistoryOpens(t *testing.T) {
	dir := t.TempDir()
	entry := filepath.Join(dir, "history/v1", frozenSet[:3], frozenSet+"."+frozenEntry)
	plant(entry)
	h := openHistory(t, Options{Dir: dir})
	expectHistory(t, h, sighting)
	testkit.Check(os.Rename(entry, entry[:len(entry)-3]))
	if _, err := h.Read(t.Context(), latest, Shared); err == nil || !strings.Contains(err.Error(), "is not an entry") {
		t.Errorf("a damaged entry gave %v", err)
	}
}

func TestTheEarliestSightingWinsInTheBucket(t *testing.T) {
	buckets := t.TempDir()
	plant(filepath.Join(buckets, "cache/team/history/v1", frozenSet, frozenEntry))
	bucket := &BucketOptions{Bucket: "cache", Prefix: "team", Endpoint: testkit.StartS3(t, buckets)}
	replica := openHistory(t, Options{Dir: t.TempDir(), Bucket: bucket})
	later, earlier := sighting, sighting
	later.At, earlier.At = sighting.At.Add(time.Hour), sighting.At.Add(-time.Hour)
	testkit.Check(replica.Add(t.Context(), latest, later))
	expectHistory(t, replica, sighting)

	t.Log("a folder that joins the bucket brings what it has seen")
	dir := t.TempDir()
	testkit.Check(openHistory(t, Options{Dir: dir}).Add(t.Context(), latest, earlier))
	joined := openHistory(t, Options{Dir: dir, Bucket: bucket})
	expectHistory(t, replica, sighting) // a command, which only opens the store, shares nothing
	joined.store.ShareHistory(t.Context())
	expectHistory(t, replica, earlier)
}

func FuzzASightingHasOneName(f *testing.F) {
	f.Add(frozenEntry)
	f.Fuzz(func(t *testing.T, name string) {
		s, err := parseSighting(name)
		if err == nil && (!strings.HasPrefix(name, string(s.Event)+"."+s.Digest.Encoded()) || len(name) > len(frozenEntry)+4) {
			t.Errorf("%q is read as %v", name, s)
		}
	})
}
