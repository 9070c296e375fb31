package push

import (
	"context"
	"sync"

	"github.com/sealgate/sealgate/proxy/internal/store"
)

// turns lets the changes to one list follow each other, and holds up no other list.
type turns struct {
	taken sync.Map // of store.Key to a channel that is closed when the turn ends
}

func (t *turns) take(ctx context.Context, list store.Key, change func() error) error {
	own := make(chan struct{})
	for {
		other, isTaken := t.taken.LoadOrStore(list, own)
		if !isTaken {
			break
		}
		select {
		case <-other.(chan struct{}):
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
	defer close(own)
	defer t.taken.Delete(list)
	return change()
}
