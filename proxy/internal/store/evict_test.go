package store

import (
	"log/slog"
	"math"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"
)

func openUnlimited(t testing.TB, dir string) *Store {
	s, err := Open(Options{Dir: dir, Limits: Limits{MaxSize: math.MaxInt64}, Log: slog.New(slog.DiscardHandler)})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { s.Close() })
	return s
}

func TestEvictionSparesWhatIsBeingRead(t *testing.T) {
	s, d := openUnlimited(t, t.TempDir()), digest.FromString("layer")
	s.PutDocument(t.Context(), d, []byte("layer"))
	file, err := s.OpenBlob(t.Context(), d)
	if err != nil {
		t.Fatal(err)
	}
	for _, open := range []bool{true, false} {
		if _, err := s.Evict(t.Context(), 0, 0); err != nil {
			t.Fatal(err)
		}
		if _, err := os.Stat(file.Name()); (err == nil) != open {
			t.Errorf("with the file open: %v, it is kept: %v", open, err == nil)
		}
		file.Close()
	}
}

func TestDownloadsDoNotEvictSignaturesInUse(t *testing.T) {
	s, signature := openUnlimited(t, t.TempDir()), ocispec.Descriptor{Digest: digest.FromString("signature"), Size: 9}
	s.PutDocument(t.Context(), signature.Digest, []byte("signature"))
	pending, err := s.NewPending(ocispec.Descriptor{Digest: digest.FromString("layer"), Size: 1 << 20})
	if err != nil {
		t.Fatal(err)
	}
	defer pending.Close()
	pending.Reserve()
	if _, err := s.Evict(t.Context(), 1<<20, 0); err != nil {
		t.Fatal(err)
	}
	if _, kept := s.Document(t.Context(), signature); !kept {
		t.Error("the signature is gone")
	}
}

func TestEvictionLeavesNoFoldersOfRecords(t *testing.T) {
	s := openUnlimited(t, t.TempDir())
	s.PutRecord(t.Context(), Record{Key: Key{"example.com/app", KindTag, "v1"}, Checked: time.Now(), Absent: true})
	if _, err := s.Evict(t.Context(), 0, 0); err != nil {
		t.Fatal(err)
	}
	if left, err := os.ReadDir(s.pulled.path("records")); len(left) > 0 || err != nil {
		t.Errorf("left %v, %v", left, err)
	}
}

func TestOnlyAbandonedScratchFoldersAreRemoved(t *testing.T) {
	first := openUnlimited(t, t.TempDir())
	abandoned := filepath.Join(first.folder.root, "tmp", "sealgate-dead")
	if err := os.Mkdir(abandoned, 0o700); err != nil {
		t.Fatal(err)
	}
	openUnlimited(t, first.folder.root)
	for folder, kept := range map[string]bool{abandoned: false, first.folder.scratch.Name(): true} {
		if _, err := os.Stat(folder); (err == nil) != kept {
			t.Errorf("%s: %v", folder, err)
		}
	}
}
