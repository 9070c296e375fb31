// Package store keeps content, records and links: in a local folder, in the imported area beside it
// that is never evicted, and in a bucket that replicas share. It believes none of them: content is
// hashed when it is read. A write that fails is logged, not returned, because a pull can go on without it.
//
// The [History] lies apart, and is the exception to both.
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
	"sync/atomic"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/sealgate/sealgate/proxy/internal/flight"
	"github.com/sealgate/sealgate/proxy/internal/memo"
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
	recalled         *disk
	bucket           *bucket // nil if there is none
	log              *slog.Logger
	runner           *flight.Runner
	space            space

	hashed  *memo.Map[string, fs.FileInfo] // the files whose digest this process has checked
	suspect *memo.Map[string, fs.FileInfo] // those for which it did not hold
	hashing *flight.Group[string, struct{}]
	recent  *memo.Map[string, []string] // links, so that a pull in progress outlasts a full disk or an eviction
	// unshared is the manifests that the bucket lacked a moment ago.
	unshared *memo.Map[digest.Digest, time.Time]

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
		recalled: &disk{root: filepath.Join(f.root, recalledArea), folder: f, durable: true},
		hashed:   memo.New[string, fs.FileInfo](20_000),
		suspect:  memo.New[string, fs.FileInfo](1000),
		recent:   memo.New[string, []string](10_000),
		unshared: memo.New[digest.Digest, time.Time](10_000),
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
	if s.bucket != nil {
		s.runner.Go(s.shareHistory)
	}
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

func readFull(ctx context.Context, t tier, name string, into []byte) error {
	r, err := t.open(ctx, name)
	if err != nil {
		return err
	}
	defer r.Close()
	_, err = io.ReadFull(r, into)
	return err
}

func writeAll(ctx context.Context, t tier, name string, data []byte) error {
	return t.put(ctx, name, bytes.NewReader(data), int64(len(data)))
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
	local := s.LocalRecord(ctx, key)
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

// LocalRecord is Record without the bucket.
func (s *Store) LocalRecord(ctx context.Context, key Key) *Record {
	return readRecord(ctx, s.pulled, key.name())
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
		s.putBehind(record.name(), data)
	}
}

// DeleteRecord forgets what an upstream said.
func (s *Store) DeleteRecord(ctx context.Context, key Key) {
	s.writeFailed(s.pulled.remove(ctx, key.name()))
	if s.bucket != nil {
		<-s.behind(key.name(), func(ctx context.Context) error { return s.bucket.remove(ctx, key.name()) })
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
