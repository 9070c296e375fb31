package flight

import (
	"context"
	"errors"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

func TestCallIsSharedAndOutlivesItsCallers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		group, runs := NewGroup[string, int](NewRunner(), time.Minute), 0
		work := func(ctx context.Context) (int, error) {
			time.Sleep(time.Second)
			runs++
			return runs, ctx.Err()
		}
		impatient, cancel := context.WithTimeout(t.Context(), time.Millisecond)
		defer cancel()
		if _, err := group.Start(t.Context(), "key", work).Wait(impatient); err == nil {
			t.Error("the wait did not end with its context")
		}
		for want := 1; want <= 2; want++ {
			if got, err := group.Start(t.Context(), "key", work).Wait(t.Context()); got != want || err != nil {
				t.Errorf("got run %d, %v; want run %d", got, err, want)
			}
		}
	})
}

func TestCallEnds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		runner := NewRunner()
		group := NewGroup[string, int](runner, time.Minute)
		hang := func(ctx context.Context) (int, error) {
			<-ctx.Done()
			return 0, context.Cause(ctx)
		}
		if _, err := group.Start(t.Context(), "key", hang).Wait(t.Context()); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("at the time limit: %v", err)
		}
		if _, err := group.Start(t.Context(), "key", func(context.Context) (int, error) { panic("boom") }).Wait(t.Context()); err == nil || !strings.Contains(err.Error(), "boom") {
			t.Errorf("after a panic: %v", err)
		}
		call := group.Start(t.Context(), "key", hang)
		runner.Close()
		if _, err := call.Wait(t.Context()); !errors.Is(err, context.Canceled) {
			t.Errorf("after closing: %v", err)
		}
	})
}

func TestAFullGroupKeepsNoWorkForCallersWhoHaveLeft(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		runner := NewRunner()
		defer runner.Close()
		group := NewGroup[int, int](runner, time.Minute)
		var running atomic.Int32
		caller, leave := context.WithCancel(t.Context())
		for key := range 3 * mostCalls {
			group.Start(caller, key, func(ctx context.Context) (int, error) {
				running.Add(1)
				<-ctx.Done()
				running.Add(-1)
				return 0, nil
			})
		}
		leave()
		synctest.Wait()
		if got := running.Load(); got != mostCalls {
			t.Errorf("%d calls go on, want %d", got, mostCalls)
		}
	})
}
