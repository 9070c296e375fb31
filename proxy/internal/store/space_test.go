package store

import (
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"
	"golang.org/x/sys/unix"

	"github.com/sealgate/sealgate/e2e/testkit"
)

func (s *Store) putNumbered(t *testing.T, n int) (documents []ocispec.Descriptor) {
	for i := range n {
		data := fmt.Appendf(nil, "document %d", i)
		documents = append(documents, ocispec.Descriptor{Digest: digest.FromBytes(data), Size: int64(len(data))})
		s.PutDocument(t.Context(), documents[i].Digest, data)
		testkit.Check(os.Chtimes(s.pulled.path(contentName(documents[i].Digest)), time.Now().Add(time.Duration(i-n)*time.Minute), time.Time{}))
	}
	return documents
}

func (s *Store) hasCached(d ocispec.Descriptor) bool { return s.pulled.has(contentName(d.Digest)) }

func TestAFileCountsForItsBlocks(t *testing.T) {
	s := openUnlimited(t, t.TempDir())
	documents := s.putNumbered(t, 20)
	var info unix.Stat_t
	testkit.Check(unix.Stat(s.pulled.path(contentName(documents[0].Digest)), &info))
	size := testkit.Must(s.Measure(t.Context()))
	if size < 20*info.Blocks*512 {
		t.Errorf("20 files of %d blocks count for %d bytes", info.Blocks, size)
	}
	testkit.Must(s.Evict(t.Context(), size/2, 0))
	for i, d := range documents {
		if s.hasCached(d) != (i > 10) { // a twentieth of the limit is left free
			t.Errorf("document %d is kept: %t", i, i <= 10)
		}
	}
}

func TestMaxSizeCountsFolders(t *testing.T) {
	const limit = 1 << 20
	dir := t.TempDir()
	s := testkit.Must(Open(Options{Dir: dir, Limits: Limits{MaxSize: limit}, Log: slog.New(slog.DiscardHandler)}))
	defer s.Close()
	for i := range 400 {
		key := Key{Repository: "a.io/" + strings.Repeat("a", i+1), Kind: KindTag, Name: "v1"}
		s.PutRecord(t.Context(), Record{Key: key, Checked: time.Now(), Absent: true})
	}
	testkit.Must(s.Evict(t.Context(), limit, 0))
	var taken int64
	_ = filepath.WalkDir(s.pulled.root, func(name string, _ fs.DirEntry, _ error) error {
		var info syscall.Stat_t
		if syscall.Lstat(name, &info) == nil {
			taken += info.Blocks * 512
		}
		return nil
	})
	if taken > limit*5/4 { // tmpfs gives folders no blocks, so this shows only on a disk
		t.Errorf("the cache takes %d bytes under a limit of %d", taken, limit)
	}
}

func TestKeepFreeEvictsAndKeepsDownloadsOut(t *testing.T) {
	for name, c := range map[string]struct {
		limits Limits
		fits   bool
	}{
		"a byte":            {Limits{KeepFree: 1}, true},
		"more than is free": {Limits{KeepFree: math.MaxInt64 / 2}, false},
		"a small share":     {Limits{KeepFreePercent: 1e-9}, true},
		"all of the volume": {Limits{KeepFreePercent: 100}, false},
	} {
		t.Run(name, func(t *testing.T) {
			s := openUnlimited(t, t.TempDir())
			document := s.putNumbered(t, 1)[0]
			c.limits.MaxSize = math.MaxInt64
			s.SetLimits(c.limits)
			testkit.Must(s.Evict(t.Context(), math.MaxInt64, 0))
			pending, err := s.NewPending(ocispec.Descriptor{Digest: digest.FromString("layer"), Size: 1 << 20})
			if err == nil {
				defer pending.Close()
			}
			if s.hasCached(document) != c.fits || (err == nil) != c.fits {
				t.Errorf("the document is kept: %t, and a download gets %v", s.hasCached(document), err)
			}
		})
	}
}

func TestTheCacheGivesWayOnlyToAFullVolume(t *testing.T) {
	s := openUnlimited(t, t.TempDir())
	documents := s.putNumbered(t, 20)
	if err := s.withRoom(t.Context(), func() error { return fs.ErrPermission }); !errors.Is(err, fs.ErrPermission) || !s.hasCached(documents[0]) {
		t.Errorf("another failure gave %v, or evicted", err)
	}
	err := s.withRoom(t.Context(), func() error {
		if s.hasCached(documents[4]) {
			return &fs.PathError{Err: unix.ENOSPC}
		}
		return nil
	})
	if err != nil || !s.hasCached(documents[10]) {
		t.Errorf("a full volume gave %v, or took too much", err)
	}
}

func TestAScanOfManyFilesStillFindsTheOldest(t *testing.T) {
	const files = 5 * mostUses
	var u usage
	for _, at := range rand.New(rand.NewPCG(1, 1)).Perm(files) {
		u.add(use{at: int64(at), amount: amount{bytes: 1, files: 1}})
	}
	u.sort()
	at, _ := u.newestToGo(need{required: amount{bytes: files / 2}}, math.MaxInt64)
	if len(u.uses) >= mostUses || at < files/2-1 || at > files/2+files/1000 {
		t.Errorf("with %d uses in memory, half of %d files end at %d", len(u.uses), files, at)
	}
}

func TestARecordThatCannotBeRewrittenStaysOnlyIfItIsConfirmed(t *testing.T) {
	s := openUnlimited(t, t.TempDir())
	record := Record{Key: Key{"a.io/app", KindTag, "v1"}, Checked: time.Now(), Items: s.putNumbered(t, 1)}
	s.PutRecord(t.Context(), record)
	testkit.Check(os.Remove(s.folder.scratch.Name()))
	plant(s.folder.scratch.Name()) // so no file can be written
	s.PutRecord(t.Context(), record)
	if s.LocalRecord(t.Context(), record.Key) == nil {
		t.Error("it is lost")
	}
	record.Items = []ocispec.Descriptor{{Digest: digest.FromString("another")}}
	s.PutRecord(t.Context(), record)
	if s.LocalRecord(t.Context(), record.Key) != nil {
		t.Error("it outlives the tag's move")
	}
}

// BenchmarkPrune shows that ten times the files take about ten times as long.
func BenchmarkPrune(b *testing.B) {
	for _, files := range []int{30_000, 300_000} {
		b.Run(fmt.Sprint(files), func(b *testing.B) {
			s := openUnlimited(b, b.TempDir())
			for b.Loop() {
				b.StopTimer()
				for i := range files {
					plant(s.pulled.path(linkName(hashed(fmt.Sprint(i)), "by")))
				}
				b.StartTimer()
				testkit.Must(s.Evict(b.Context(), 0, 0))
			}
		})
	}
}
