package store

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"path"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sealgate/sealgate/proxy/internal/memo"
)

const (
	bucketPatience = 1500 * time.Millisecond // for an answer to begin
	bucketRest     = 5 * time.Second         // after a failure, before it is tried again
)

var errBucketResting = errors.New("the bucket failed a moment ago")

// BucketOptions name an S3-compatible bucket. Credentials come from the usual AWS chain.
type BucketOptions struct {
	Bucket, Region, Endpoint, Prefix string
}

// bucket is the tier that replicas share. When it fails it is passed over for a while, so that pulls go
// on from the local folder and the upstream.
type bucket struct {
	objects  *s3Objects
	log      *slog.Logger
	linked   *memo.Map[string, time.Time] // when this process last wrote a link
	large    chan struct{}                // bounds the large uploads in progress
	uploads  atomic.Int32
	backlog  backlog
	patience time.Duration

	mu       sync.Mutex
	failure  error
	failedAt time.Time
}

func openBucket(options BucketOptions, log *slog.Logger) (*bucket, error) {
	objects, err := newS3Objects(options)
	if err != nil {
		return nil, fmt.Errorf("bucket %s: %w", options.Bucket, err)
	}
	return &bucket{
		objects: objects, log: log, patience: bucketPatience, large: make(chan struct{}, 2),
		backlog: backlog{room: make(chan struct{}, mostBehind), last: map[string]chan struct{}{}},
		linked:  memo.New[string, time.Time](20_000),
	}, nil
}

func (b *bucket) lastError() error {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.failure
}

// try runs one operation within a time limit, unless the bucket is resting.
func (b *bucket) try(ctx context.Context, limit time.Duration, operation func(context.Context) error) error {
	b.mu.Lock()
	resting := b.failure != nil && time.Since(b.failedAt) < bucketRest
	b.mu.Unlock()
	if resting {
		return errBucketResting
	}
	limited, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	err := operation(limited)
	b.mu.Lock()
	defer b.mu.Unlock()
	switch {
	case ctx.Err() != nil:
	case err == nil || errors.Is(err, fs.ErrNotExist):
		if b.failure != nil {
			b.log.Info("the bucket answers again")
		}
		b.failure = nil
	default:
		if b.failure == nil {
			b.log.Warn("the bucket fails; serving from the local folder and the upstreams", "error", err)
		}
		b.failure, b.failedAt = err, time.Now()
	}
	return err
}

func (b *bucket) open(ctx context.Context, name string) (io.ReadCloser, error) {
	reading, cancel := context.WithCancel(ctx)
	var body io.ReadCloser
	err := b.try(ctx, b.patience, func(limited context.Context) (err error) {
		defer context.AfterFunc(limited, cancel)() // the limit is on the answer, not on its body
		body, err = b.objects.get(reading, name)
		return err
	})
	if err != nil {
		cancel()
		return nil, err
	}
	return &watchedBody{ReadCloser: body, cancel: cancel}, nil
}

// watchedBody gives up on a body that stalls.
type watchedBody struct {
	io.ReadCloser
	cancel context.CancelFunc
}

func (w *watchedBody) Read(p []byte) (int, error) {
	defer time.AfterFunc(bucketRest, w.cancel).Stop()
	return w.ReadCloser.Read(p)
}

func (w *watchedBody) Close() error {
	defer w.cancel()
	return w.ReadCloser.Close()
}

func (b *bucket) put(ctx context.Context, name string, content io.ReaderAt, size int64) error {
	if size > 256<<10 {
		select {
		case b.large <- struct{}{}:
			defer func() { <-b.large }()
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	const slowest = 256 << 10 // bytes a second
	return b.try(ctx, b.patience+time.Duration(size/slowest)*time.Second, func(ctx context.Context) error {
		return b.objects.put(ctx, name, io.NewSectionReader(content, 0, size))
	})
}

func (b *bucket) remove(ctx context.Context, name string) error {
	err := b.try(ctx, b.patience, func(ctx context.Context) error { return b.objects.remove(ctx, name) })
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

// sharedLinkName is as version 1 of the layout has it.
func sharedLinkName(set, member string) string {
	return path.Join("links", set, strings.ReplaceAll(member, "=", "-"))
}

// hasLink reports whether this process has written a link lately.
func (b *bucket) hasLink(set, member string) bool {
	at, ok := b.linked.Get(sharedLinkName(set, member))
	return ok && time.Since(at) < time.Hour
}

func (b *bucket) link(ctx context.Context, set, member string) error {
	name := sharedLinkName(set, member)
	err := writeAll(ctx, b, name, nil)
	if err == nil {
		b.linked.Set(name, time.Now())
	}
	return err
}

func (b *bucket) members(ctx context.Context, set string) (members []string, err error) {
	err = b.try(ctx, b.patience, func(ctx context.Context) error {
		names, err := b.objects.list(ctx, "links/"+set)
		for _, name := range names {
			member := path.Base(name)
			if !strings.HasPrefix(member, string(Tagged)+".") {
				member = strings.Replace(member, "-", "=", 1)
			}
			members = append(members, member)
		}
		return err
	})
	return members, err
}

func (b *bucket) drain() {
	for deadline := time.Now().Add(20 * time.Second); b.uploads.Load() > 0 && time.Now().Before(deadline); {
		time.Sleep(20 * time.Millisecond)
	}
}
