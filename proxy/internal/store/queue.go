package store

import (
	"context"
	"maps"
	"slices"
	"sync"
)

// mostBehind bounds the writes that the bucket has yet to take, and so their memory. One more has to wait.
const mostBehind = 32

// backlog is the writes to the bucket that go on behind the answer to a pull.
type backlog struct {
	room chan struct{}

	mu   sync.Mutex
	last map[string]chan struct{} // for each name, closed when its latest write has ended
}

// behind starts a write, which comes after the earlier ones to the same name. The channel is closed at its end.
func (s *Store) behind(name string, write func(context.Context) error) <-chan struct{} {
	b, done := &s.bucket.backlog, make(chan struct{})
	b.room <- struct{}{}
	b.mu.Lock()
	earlier := b.last[name]
	b.last[name] = done
	b.mu.Unlock()
	s.bucket.uploads.Add(1)
	s.runner.Go(func(ctx context.Context) {
		if earlier != nil {
			<-earlier
		}
		_ = write(ctx) // the bucket reports its own failures
		b.mu.Lock()
		if b.last[name] == done {
			delete(b.last, name)
		}
		b.mu.Unlock()
		close(done)
		<-b.room
		s.bucket.uploads.Add(-1)
	})
	return done
}

func (s *Store) putBehind(name string, data []byte) {
	s.behind(name, func(ctx context.Context) error { return writeAll(ctx, s.bucket, name, data) })
}

// catchUp waits for the writes that have been started so far.
func (b *backlog) catchUp() {
	b.mu.Lock()
	started := slices.Collect(maps.Values(b.last))
	b.mu.Unlock()
	for _, done := range started {
		<-done
	}
}
