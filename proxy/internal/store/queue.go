package store

import (
	"context"
	"errors"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/sealgate/sealgate/proxy/internal/flight"
)

const (
	// What waits for the bucket is in memory, but for a layer, which stays a file that eviction may take.
	waitingBytes  = 32 << 20
	waitingLayers = 4096
	leastWrite    = 8 << 10 // what a waiting write counts for, with its goroutine
	smallLayer    = 256 << 10

	drainPatience = 20 * time.Second
)

var errQueueFull = errors.New("too many writes are waiting for the bucket")

// queue is the way to the bucket's cache. The writes to one name keep their order, and one that is still waiting gives
// way to the next. A caller waits for no other name's.
type queue struct {
	runner        *flight.Runner
	small, layers lane

	mu   sync.Mutex
	last map[string]*turn
}

// lane is for writes that go on behind the answer to a pull.
type lane struct{ room, senders *semaphore.Weighted }

type turn struct {
	done      chan struct{}
	supersede context.CancelFunc
}

type write func(context.Context) error

func newQueue(runner *flight.Runner) *queue {
	return &queue{
		runner: runner, last: map[string]*turn{},
		small:  lane{room: semaphore.NewWeighted(waitingBytes), senders: semaphore.NewWeighted(32)},
		layers: lane{room: semaphore.NewWeighted(waitingLayers), senders: semaphore.NewWeighted(2)},
	}
}

// now makes a write that its caller waits for.
func (q *queue) now(ctx context.Context, name string, send write) error {
	_, end := q.enter(name)
	return end(func() error { return send(ctx) })
}

// later starts a write that takes up some of a lane's room. The channel is closed at its end. A full lane drops the
// write, since another replica can fetch the same from the upstream.
func (q *queue) later(l lane, name string, room int64, send write) (<-chan struct{}, error) {
	if !l.room.TryAcquire(room) {
		return nil, errQueueFull
	}
	waiting, end := q.enter(name)
	done := make(chan struct{})
	q.runner.Go(func(ctx context.Context) {
		defer close(done)
		defer l.room.Release(room)
		_ = end(func() error { // the bucket reports its own failures
			if err := l.senders.Acquire(waiting, 1); err != nil {
				return err
			}
			defer l.senders.Release(1)
			return send(ctx)
		})
	})
	return done, nil
}

// enter takes the next turn at a name. Waiting ends once a later write has come. End runs this one after the earlier.
func (q *queue) enter(name string) (waiting context.Context, end func(func() error) error) {
	waiting, supersede := context.WithCancel(context.Background())
	own := &turn{done: make(chan struct{}), supersede: supersede}
	q.mu.Lock()
	earlier := q.last[name]
	q.last[name] = own
	q.mu.Unlock()
	return waiting, func(send func() error) error {
		defer q.leave(name, own)
		if earlier != nil {
			earlier.supersede()
			<-earlier.done
		}
		return send()
	}
}

func (q *queue) leave(name string, own *turn) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.last[name] == own {
		delete(q.last, name)
	}
	own.supersede()
	close(own.done)
}

// drain gives the writes a moment to finish.
func (q *queue) drain() {
	isEmpty := func() bool {
		q.mu.Lock()
		defer q.mu.Unlock()
		return len(q.last) == 0
	}
	for deadline := time.Now().Add(drainPatience); !isEmpty() && time.Now().Before(deadline); {
		time.Sleep(20 * time.Millisecond)
	}
}

// sendLater queues a write that holds size bytes in memory.
func (s *Store) sendLater(name string, size int, send write) {
	_, err := s.queue.later(s.queue.small, name, min(max(int64(size), leastWrite), waitingBytes/2), send)
	s.notShared(err)
}

func (s *Store) putLater(name string, data []byte) {
	s.sendLater(name, len(data), func(ctx context.Context) error { return writeAll(ctx, s.bucket, name, data) })
}

func (s *Store) removeShared(ctx context.Context, name string) error {
	return s.queue.now(ctx, name, func(ctx context.Context) error { return s.bucket.remove(ctx, name) })
}
