package store

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/sealgate/sealgate/e2e/testkit"
	"github.com/sealgate/sealgate/proxy/internal/flight"
)

// heldWrites notes the writes that reach the bucket, and holds some of them there.
type heldWrites struct {
	*queue
	release chan struct{}

	mu   sync.Mutex
	sent []string
}

func inBubble(t *testing.T, test func(*testing.T, *heldWrites)) {
	synctest.Test(t, func(t *testing.T) {
		w := &heldWrites{queue: newQueue(flight.NewRunner()), release: make(chan struct{})}
		defer w.runner.Close()
		test(t, w)
	})
}

func (w *heldWrites) quick(what string) write {
	return func(context.Context) error {
		w.mu.Lock()
		defer w.mu.Unlock()
		w.sent = append(w.sent, what)
		return nil
	}
}

func (w *heldWrites) held(what string) write {
	return func(ctx context.Context) error {
		select {
		case <-w.release:
		case <-ctx.Done():
		}
		return w.quick(what)(ctx)
	}
}

func (w *heldWrites) expect(t *testing.T, want ...string) {
	t.Helper()
	synctest.Wait()
	if !slices.Equal(w.sent, want) {
		t.Errorf("the bucket has %q, want %q", w.sent, want)
	}
}

func TestNoWriteWaitsForAnotherNames(t *testing.T) {
	inBubble(t, func(t *testing.T, w *heldWrites) {
		for i := range 10 {
			testkit.Must(w.later(w.layers, fmt.Sprint("layer", i), 1, w.held("layer")))
		}
		<-testkit.Must(w.later(w.small, "record", leastWrite, w.quick("record")))
		for i := range 100 {
			testkit.Must(w.later(w.small, fmt.Sprint("record", i), leastWrite, w.held("record")))
		}
		testkit.Check(w.now(t.Context(), "link", w.quick("link")))
		w.expect(t, "record", "link")
	})
}

func TestTheLastWriteToANameWins(t *testing.T) {
	inBubble(t, func(t *testing.T, w *heldWrites) {
		testkit.Must(w.later(w.small, "tag", leastWrite, w.held("first")))
		synctest.Wait()
		testkit.Must(w.later(w.small, "tag", leastWrite, w.quick("second")))
		go func() { testkit.Check(w.now(t.Context(), "tag", w.quick("removal"))) }()
		w.expect(t)
		close(w.release)
		w.expect(t, "first", "removal")
	})
}

func TestAFullLaneDropsAWriteAndThenHasRoomAgain(t *testing.T) {
	inBubble(t, func(t *testing.T, w *heldWrites) {
		done := testkit.Must(w.later(w.small, "large", waitingBytes, w.held("large")))
		if _, err := w.later(w.small, "dropped", leastWrite, w.quick("dropped")); !errors.Is(err, errQueueFull) {
			t.Errorf("got %v", err)
		}
		close(w.release)
		<-done
		testkit.Must(w.later(w.small, "next", waitingBytes, w.quick("next")))
		w.drain()
		w.expect(t, "large", "next")
	})
}
