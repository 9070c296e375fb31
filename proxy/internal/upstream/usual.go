package upstream

import (
	"context"
	"net/http"
	"time"

	"oras.land/oras-go/v2/registry/remote/auth"
)

// noteChallenge keeps a challenge for other repositories, if all that it says of this one is the standard scope.
func (c *Caller) noteChallenge(to audience, offered challenge) {
	if !to.atHome || to.toPush || to.repository == "" {
		return
	}
	if offered.scheme == "bearer" && offered.hasStandardScope(to.repository) {
		c.usual.Store(new(offered.asGuess()))
	} else {
		c.usual.Store(nil)
	}
}

func (c challenge) hasStandardScope(repository string) bool {
	return c.scope == "" || c.scope == auth.ScopeRepository(repository, auth.ActionPull)
}

func (c challenge) asGuess() challenge {
	c.scope, c.guessed = "", true
	return c
}

// logInAsUsual gets a repository's first token without waiting for its 401. A failure counts only if the
// repository then sends the challenge that was tried.
func (c *Caller) logInAsUsual(ctx context.Context, to audience) (tried challenge, failure error) {
	usual := c.usual.Load()
	if usual == nil || !to.atHome || to.toPush || to.repository == "" {
		return challenge{}, nil
	}
	if s, known := c.sessions.Get(to); known && !s.load().obtained.IsZero() {
		return challenge{}, nil
	}
	_, err := c.renew(ctx, to, *usual, time.Time{})
	return *usual, err
}

// sendTryingGuess is sendOnce. A repository may answer a token from the wrong service with 403 or 404, so until
// it has taken a guessed one, these are checked against the challenge that it really sends.
func (c *Caller) sendTryingGuess(ctx context.Context, r request, to audience, authorization string) (*http.Response, []challenge, error) {
	s, known := c.sessions.Get(to)
	if !known || authorization == "" || s.guessProven.Load() {
		return c.sendOnce(ctx, r, to.name, authorization)
	}
	guess := s.load().challenge
	response, challenges, err := c.sendOnce(ctx, r, to.name, authorization)
	if err == nil {
		s.guessProven.Store(guess.guessed)
	}
	inDoubt := guess.guessed && !s.guessProven.Load()
	if !inDoubt || !hasStatus(err, http.StatusForbidden, http.StatusNotFound) {
		return response, challenges, err
	}
	response, challenges, withoutToken := c.sendOnce(ctx, r, to.name, "")
	offered, challenged := choose(challenges)
	if !challenged {
		return response, nil, withoutToken
	}
	if offered.asGuess() != guess || !offered.hasStandardScope(to.repository) {
		return nil, challenges, withoutToken
	}
	s.guessProven.Store(true)
	return nil, nil, err
}
