package upstream

import (
	"context"
	"errors"
	"math/rand/v2"
	"time"

	"github.com/sealgate/sealgate/proxy/internal/flight"
)

// backoff is the waits between attempts, each give or take a quarter.
var backoff = []time.Duration{200 * time.Millisecond, 600 * time.Millisecond, 1400 * time.Millisecond}

const (
	retryPeriod  = 4 * time.Second        // no attempt starts later than this after the first failure
	leastAttempt = 100 * time.Millisecond // that must be left for an attempt
)

// retrying makes an attempt again after a passing failure. It tells those who wait for it of the first one,
// so that they can answer from the store meanwhile.
func retrying[T any](ctx context.Context, attempt func() (T, error)) (T, error) {
	result, err := attempt()
	giveUp := time.Now().Add(retryPeriod)
	if deadline, limited := ctx.Deadline(); limited && deadline.Before(giveUp) {
		giveUp = deadline
	}
	for _, wait := range backoff {
		wait += rand.N(wait/2) - wait/4 //nolint:gosec // it only spreads a crowd
		if answer, ok := errors.AsType[*StatusError](err); ok {
			wait = max(wait, answer.RetryAfter)
		}
		if !passing(err) || time.Until(giveUp) < wait+leastAttempt {
			break
		}
		flight.ReportSetback(ctx, err)
		select {
		case <-time.After(wait):
		case <-ctx.Done():
			return result, err
		}
		result, err = attempt()
	}
	return result, err
}
