package middleware

import (
	"errors"
	"fmt"
	"time"

	"github.com/maypok86/otter/v2"
	"golang.org/x/time/rate"
)

const (
	userFailures    = 10  // a minute, for one user name from one address
	addressFailures = 100 // a minute, for all names from one address
)

// failures limits failed logins. Remembered logins never come here, so guessing does not lock out a
// client that is already at work.
type failures struct {
	budgets *otter.Cache[string, *budget]
}

type budget struct {
	*rate.Limiter
	turns chan struct{} // so that a burst of guesses cannot all start before the first has failed
}

func newFailures() *failures {
	return &failures{otter.Must(&otter.Options[string, *budget]{MaximumSize: 20_000})}
}

func (f *failures) budget(key string, perMinute int) *budget {
	b, _ := f.budgets.ComputeIfAbsent(key, func() (*budget, bool) {
		return &budget{rate.NewLimiter(rate.Every(time.Minute/time.Duration(perMinute)), perMinute), make(chan struct{}, 2)}, false
	})
	return b
}

func (f *failures) attempt(host, user string, check func() (*identity, error)) (*identity, error) {
	byAddress := f.budget(host, addressFailures)
	byAddress.turns <- struct{}{}
	defer func() { <-byAddress.turns }()
	if byAddress.Tokens() < 1 {
		return nil, errTooMany
	}
	byUser := f.budget(fmt.Sprintf("%s %.64s", host, user), userFailures)
	if byUser.Tokens() < 1 {
		return nil, errTooMany
	}
	client, err := check()
	if err != nil && !errors.Is(err, errCannotCheck) {
		byAddress.Allow()
		byUser.Allow()
	}
	return client, err
}
