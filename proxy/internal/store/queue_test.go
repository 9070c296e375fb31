package store

import (
	"context"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/opencontainers/go-digest"

	"github.com/sealgate/sealgate/e2e/testkit"
)

func TestWritesGoOnBehindAndInOrder(t *testing.T) {
	testkit.SetAWSCredentials(t)
	held, release := context.WithCancel(t.Context())
	defer release()
	var mu sync.Mutex
	var records []string
	slowBucket := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		<-held.Done()
		if body, _ := io.ReadAll(r.Body); strings.Contains(r.URL.Path, "/records/") {
			mu.Lock()
			defer mu.Unlock()
			records = append(records, string(body))
		}
	}))
	defer slowBucket.Close()
	bucket := &BucketOptions{Bucket: "cache", Endpoint: slowBucket.URL}
	s := testkit.Must(Open(Options{Dir: t.TempDir(), MaxSize: 1 << 20, Bucket: bucket, Log: slog.New(slog.DiscardHandler)}))
	defer s.Close()

	var want []string
	d := digest.FromString("content")
	for _, tag := range []string{"first", "second", "third"} {
		record := Record{Key: Key{Repository: "r", Kind: KindTagList}, Tags: []string{tag}}
		s.PutRecord(t.Context(), record)
		want = append(want, string(testkit.JSON(record)))
	}
	s.PutDocument(t.Context(), d, []byte("content"))
	s.Link(t.Context(), Link{Repository: "r", From: d, Relation: InRepository})
	release()
	s.Link(t.Context(), Link{Repository: "r", From: d, Relation: ListedBy, To: d.String()})
	mu.Lock()
	defer mu.Unlock()
	if err := s.BucketError(); err != nil || !slices.Equal(records, want) {
		t.Errorf("the bucket has %q (%v), want %q", records, err, want)
	}
}
