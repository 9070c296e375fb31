// Package store keeps content, records and links: in a local folder, in the imported area beside it
// that is never evicted, and in a bucket that replicas share. It believes none of them: content is
// hashed when it is read.
//
// A write that fails is logged, not returned, because a pull can go on without it.
package store

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/maypok86/otter/v2"
	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"
	"golang.org/x/sync/errgroup"

	"github.com/sealgate/sealgate/proxy/internal/flight"
	"github.com/sealgate/sealgate/signatures"
)

const maxRecordSize = 32 << 20

// Options say where the store is.
type Options struct {
	Dir     string
	MaxSize int64
	Bucket  *BucketOptions
	Log     *slog.Logger
}

// Store is safe for concurrent use, also by several processes.
type Store struct {
	folder           *folder
	pulled, imported *disk
	bucket           *bucket // nil if there is none
	log              *slog.Logger
	runner           *flight.Runner
	space            space

	hashed  *otter.Cache[string, fs.FileInfo] // the files whose digest this process has checked
	hashing *flight.Group[string, struct{}]
	recent  *otter.Cache[string, []string] // links, so that a pull in progress outlasts a full disk or an eviction

	lastWarning atomic.Int64
}

// Open opens or creates a store. It does not wait for a scan of it.
func Open(options Options) (*Store, error) {
	f, err := openFolder(options.Dir)
	if err != nil {
		return nil, fmt.Errorf("cache folder %s: %w", options.Dir, err)
	}
	s := &Store{
		folder: f, log: options.Log, runner: flight.NewRunner(),
		imported: &disk{root: filepath.Join(f.root, importedArea), folder: f, durable: true},
		hashed:   otter.Must(&otter.Options[string, fs.FileInfo]{MaximumSize: 20_000}),
		recent:   otter.Must(&otter.Options[string, []string]{MaximumSize: 10_000}),
	}
	s.pulled = &disk{root: filepath.Join(f.root, pulledArea), folder: f, grew: s.space.grew}
	s.hashing = flight.NewGroup[string, struct{}](s.runner, time.Hour)
	if options.Bucket != nil {
		if s.bucket, err = openBucket(*options.Bucket, options.Log); err != nil {
			return nil, errors.Join(err, f.close())
		}
	}
	s.space.init(options.MaxSize)
	s.runner.Go(s.keepSize)
	return s, nil
}

// Close gives uploads to the bucket a moment to finish, and ends all background work.
func (s *Store) Close() error {
	if s.bucket != nil {
		s.bucket.drain()
	}
	s.runner.Close()
	return s.folder.close()
}

// BucketError returns why the bucket is being passed over, or nil.
func (s *Store) BucketError() error {
	if s.bucket == nil {
		return nil
	}
	return s.bucket.lastError()
}

// writeFailed logs at most once in ten seconds: a full disk fails every write.
func (s *Store) writeFailed(err error) {
	now, last := time.Now().Unix(), s.lastWarning.Load()
	if err != nil && now-last >= 10 && s.lastWarning.CompareAndSwap(last, now) {
		s.log.Warn("cannot write to the cache folder; pulls go on without it", "error", err)
	}
}

func readAll(ctx context.Context, t tier, name string, limit int64) ([]byte, error) {
	r, err := t.open(ctx, name)
	if err != nil {
		return nil, err
	}
	defer r.Close()
	return io.ReadAll(io.LimitReader(r, limit))
}

func writeAll(ctx context.Context, t tier, name string, data []byte) error {
	return t.put(ctx, name, bytes.NewReader(data), int64(len(data)))
}

func (s *Store) write(ctx context.Context, name string, data []byte) {
	s.writeFailed(writeAll(ctx, s.pulled, name, data))
	if s.bucket != nil {
		_ = writeAll(ctx, s.bucket, name, data) // the bucket reports its own failures
	}
}

// Document returns small content whole, if any tier has it undamaged.
func (s *Store) Document(ctx context.Context, d ocispec.Descriptor) ([]byte, bool) {
	if d.Digest.Validate() != nil || d.Size < 0 || d.Size > signatures.MaxAttestationSize {
		return nil, false
	}
	name := contentName(d.Digest)
	from := func(t tier) ([]byte, bool) {
		data, err := readAll(ctx, t, name, d.Size+1)
		return data, err == nil && int64(len(data)) == d.Size && d.Digest.Algorithm().FromBytes(data) == d.Digest
	}
	for _, local := range []tier{s.pulled, s.imported} {
		if data, ok := from(local); ok {
			return data, true
		}
	}
	if s.bucket != nil {
		if data, ok := from(s.bucket); ok {
			s.writeFailed(writeAll(ctx, s.pulled, name, data))
			return data, true
		}
	}
	return nil, false
}

// PutDocument stores small content. The caller has checked its digest.
func (s *Store) PutDocument(ctx context.Context, d digest.Digest, data []byte) {
	s.write(ctx, contentName(d), data)
}

func readRecord(ctx context.Context, t tier, name string) *Record {
	var record Record
	data, err := readAll(ctx, t, name, maxRecordSize)
	if err != nil || json.Unmarshal(data, &record) != nil || record.name() != name {
		return nil
	}
	return &record
}

// Record returns the newest record from an upstream, or nil. It asks the bucket only if the local
// record is not younger than fresh.
func (s *Store) Record(ctx context.Context, key Key, fresh time.Duration) *Record {
	local := readRecord(ctx, s.pulled, key.name())
	if s.bucket == nil || local != nil && local.Age() < fresh {
		return local
	}
	shared := readRecord(ctx, s.bucket, key.name())
	if shared == nil || local != nil && local.Age() <= shared.Age() {
		return local
	}
	if data, err := json.Marshal(shared); err == nil {
		s.writeFailed(writeAll(ctx, s.pulled, key.name(), data))
	}
	return shared
}

// ImportedRecord returns the record that an import made, or nil.
func (s *Store) ImportedRecord(ctx context.Context, key Key) *Record {
	return readRecord(ctx, s.imported, key.name())
}

// PutRecord stores a record.
func (s *Store) PutRecord(ctx context.Context, record Record) {
	data, err := json.Marshal(record)
	if err == nil {
		err = writeAll(ctx, s.pulled, record.name(), data)
	}
	if err != nil { // the old record must not outlive the answer that replaced it
		s.writeFailed(errors.Join(err, s.pulled.remove(ctx, record.name())))
	}
	if s.bucket != nil && data != nil {
		_ = writeAll(ctx, s.bucket, record.name(), data)
	}
}

// DeleteRecord forgets what an upstream said.
func (s *Store) DeleteRecord(ctx context.Context, key Key) {
	s.writeFailed(s.pulled.remove(ctx, key.name()))
	if s.bucket != nil {
		_ = s.bucket.remove(ctx, key.name())
	}
}

// Tags returns the tags that the local folder has for a repository.
func (s *Store) Tags(ctx context.Context, repository string) (tags []string, err error) {
	for _, area := range []*disk{s.pulled, s.imported} {
		err = errors.Join(err, area.walk(ctx, recordFolder(repository, KindTag), func(name string) {
			if record := readRecord(ctx, area, name); record != nil && !record.Absent {
				tags = append(tags, record.Name)
			}
		}))
	}
	return tags, err
}

// Link stores links. When it returns, other replicas can see them.
func (s *Store) Link(ctx context.Context, links ...Link) {
	var shared errgroup.Group
	shared.SetLimit(16)
	for _, l := range links {
		set, member := l.set(), l.member()
		s.writeFailed(s.pulled.link(ctx, set, member))
		s.recent.Compute(set, func(old []string, _ bool) ([]string, otter.ComputeOp) {
			others := slices.DeleteFunc(slices.Clone(old), func(m string) bool { return m == member })
			return append([]string{member}, others[:min(len(others), 7)]...), otter.WriteOp
		})
		if s.bucket != nil {
			shared.Go(func() error { return s.bucket.link(ctx, set, member) })
		}
	}
	_ = shared.Wait()
}

// Links returns the links that start at from, the most recent first. It asks the bucket only if shared is set.
func (s *Store) Links(ctx context.Context, repository string, from digest.Digest, shared bool) []Link {
	start := Link{Repository: repository, From: from}
	members, _ := s.recent.GetIfPresent(start.set())
	members = slices.Clone(members)
	tiers := []tier{s.pulled, s.imported}
	if shared && s.bucket != nil {
		tiers = append(tiers, s.bucket)
	}
	for _, t := range tiers {
		more, _ := t.members(ctx, start.set()) // a hint that cannot be read is a hint less
		members = append(members, more...)
	}
	var links []Link
	seen := map[string]bool{}
	for _, member := range members {
		if !seen[member] {
			seen[member] = true
			links = append(links, start.withMember(member))
		}
	}
	return links
}

// Holds reports whether the repository is known to have the blob. Content is stored once for all
// repositories, so having the bytes is not enough.
func (s *Store) Holds(ctx context.Context, repository string, blob digest.Digest) bool {
	held := Link{Repository: repository, From: blob, Relation: Held}
	name := linkName(held.set(), held.member())
	if touch(s.pulled.path(name)) == nil {
		return true
	}
	if !slices.Contains(s.Links(ctx, repository, blob, true), held) {
		return false
	}
	s.writeFailed(s.pulled.link(ctx, held.set(), held.member()))
	return true
}

// inUse counts the readers of each file, so that eviction passes over it.
type inUse struct {
	mu      sync.Mutex
	readers map[string]int
}

func (u *inUse) add(name string, n int) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.readers[name] += n; u.readers[name] == 0 {
		delete(u.readers, name)
	}
}

func (u *inUse) has(name string) bool {
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.readers[name] > 0
}
