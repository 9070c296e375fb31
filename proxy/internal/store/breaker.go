package store

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"sync"
	"time"
)

// bucketRest is how long the bucket is passed over after a failure.
const bucketRest = 5 * time.Second

// breaker is the one circuit breaker for every call to the bucket, so that the waits of a pull do not add up.
type breaker struct {
	log *slog.Logger

	mu       sync.Mutex
	failure  error
	failedAt time.Time
}

func (b *breaker) lastError() error {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.failure
}

// try runs one operation within a time limit, unless the bucket is resting.
func (b *breaker) try(ctx context.Context, limit time.Duration, operation func(context.Context) error) error {
	b.mu.Lock()
	failure, failedAt := b.failure, b.failedAt
	b.mu.Unlock()
	if failure != nil && time.Since(failedAt) < bucketRest {
		return fmt.Errorf("the bucket failed a moment ago: %s", failure.Error())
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
