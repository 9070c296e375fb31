package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"path"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/distribution/distribution/v3/registry/storage/driver"
	s3 "github.com/distribution/distribution/v3/registry/storage/driver/s3-aws"
	"github.com/maypok86/otter/v2"
)

const (
	bucketPatience = 1500 * time.Millisecond // for an answer to begin
	bucketRest     = 5 * time.Second         // after a failure, before it is tried again
	partSize       = 5 << 20                 // the least that S3 allows
)

var errBucketResting = errors.New("the bucket failed a moment ago")

// BucketOptions name an S3-compatible bucket. Credentials come from the usual AWS chain.
type BucketOptions struct {
	Bucket, Region, Endpoint, Prefix string
}

// bucket is the tier that replicas share. When it fails it is passed over for a while, so that pulls go
// on from the local folder and the upstream.
type bucket struct {
	driver   driver.StorageDriver
	log      *slog.Logger
	linked   *otter.Cache[string, time.Time] // when this process last wrote a link
	parts    chan struct{}                   // bounds the memory of large uploads
	uploads  atomic.Int32
	patience time.Duration

	mu       sync.Mutex
	failure  error
	failedAt time.Time
}

func openBucket(options BucketOptions, log *slog.Logger) (*bucket, error) {
	d, err := s3.New(context.Background(), s3.DriverParameters{
		Bucket: options.Bucket, Region: cmp.Or(options.Region, "us-east-1"), RegionEndpoint: options.Endpoint,
		ForcePathStyle: options.Endpoint != "", Secure: !strings.HasPrefix(options.Endpoint, "http://"), V4Auth: true,
		RootDirectory: path.Join("/", options.Prefix, "v"+strconv.Itoa(FormatVersion)),
		ChunkSize:     partSize, StorageClass: "NONE", UserAgent: "sealgate",
		ObjectACL: "bucket-owner-full-control", // the one value that a bucket with ACLs turned off accepts
	})
	if err != nil {
		return nil, fmt.Errorf("bucket %s: %w", options.Bucket, err)
	}
	return &bucket{driver: d, log: log, patience: bucketPatience, parts: make(chan struct{}, 2), linked: otter.Must(&otter.Options[string, time.Time]{MaximumSize: 20_000})}, nil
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
	if errors.As(err, &driver.PathNotFoundError{}) {
		err = fs.ErrNotExist
	}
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
		body, err = b.driver.Reader(reading, "/"+name, 0)
		return err
	})
	if err != nil {
		cancel()
		return nil, err
	}
	return &watchedBody{body, cancel}, nil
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

func (b *bucket) put(ctx context.Context, name string, content io.Reader, size int64) error {
	if size > 256<<10 {
		select {
		case b.parts <- struct{}{}:
			defer func() { <-b.parts }()
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	const slowest = 256 << 10 // bytes a second
	return b.try(ctx, b.patience+time.Duration(size/slowest)*time.Second, func(ctx context.Context) error {
		if size <= partSize {
			data := make([]byte, size)
			if _, err := io.ReadFull(content, data); err != nil {
				return err
			}
			return b.driver.PutContent(ctx, "/"+name, data)
		}
		w, err := b.driver.Writer(ctx, "/"+name, false)
		if err != nil {
			return err
		}
		defer w.Close()
		if _, err = io.CopyN(w, content, size); err == nil {
			err = w.Commit(ctx)
		}
		if err != nil {
			return errors.Join(err, w.Cancel(ctx))
		}
		return nil
	})
}

func (b *bucket) remove(ctx context.Context, name string) error {
	err := b.try(ctx, b.patience, func(ctx context.Context) error {
		return b.driver.Delete(ctx, "/"+name)
	})
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

func (b *bucket) link(ctx context.Context, set, member string) error {
	name := path.Join("links", set, strings.ReplaceAll(member, "=", "-")) // the driver allows no "="
	if at, ok := b.linked.GetIfPresent(name); ok && time.Since(at) < time.Hour {
		return nil
	}
	err := writeAll(ctx, b, name, nil)
	if err == nil {
		b.linked.Set(name, time.Now())
	}
	return err
}

func (b *bucket) members(ctx context.Context, set string) (members []string, err error) {
	err = b.try(ctx, b.patience, func(ctx context.Context) error {
		names, err := b.driver.List(ctx, "/links/"+set)
		for _, name := range names {
			member := path.Base(name)
			if !strings.HasPrefix(member, string(Tagged)+".") {
				member = strings.Replace(member, "-", "=", 1)
			}
			members = append(members, member)
		}
		return err
	})
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	return members, err
}

func (b *bucket) drain() {
	for deadline := time.Now().Add(20 * time.Second); b.uploads.Load() > 0 && time.Now().Before(deadline); {
		time.Sleep(20 * time.Millisecond)
	}
}
