package signatures_test

import (
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/sealgate/sealgate/signatures"
)

func TestOnlyDefiniteErrorsReject(t *testing.T) {
	for err, want := range map[error]signatures.Status{
		signatures.ErrNotFound: signatures.Rejected, signatures.ErrSchema1: signatures.Rejected, context.DeadlineExceeded: signatures.Unavailable,
	} {
		if got := signatures.FetchFailed("here", fmt.Errorf("wrapped: %w", err)); got.Status != want {
			t.Errorf("%v: got %s, want %s", err, got.Status, want)
		}
	}
}

func TestEarliestSkipsNever(t *testing.T) {
	never, soon, late := time.Time{}, time.Unix(1, 0), time.Unix(2, 0)
	if got := signatures.Earliest(never, late, soon, never); !got.Equal(soon) || !signatures.Earliest(never).IsZero() {
		t.Errorf("got %v", got)
	}
}
