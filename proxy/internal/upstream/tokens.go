package upstream

import (
	"context"
	"strings"
	"sync"
	"time"

	"oras.land/oras-go/v2/errdef"
	"oras.land/oras-go/v2/registry/remote/auth"
)

const maxTokens = 4096

// startKey is the context key of the time at which a request was first sent.
type startKey struct{}

// tokenCache is an [auth.Cache] for one registry. Unlike oras's own it is bounded, can drop a token, and
// lets requests that were challenged together share one new token.
type tokenCache struct {
	mu     sync.Mutex
	scheme auth.Scheme
	tokens map[string]*token
}

type token struct {
	turn    chan struct{} // held while fetching
	value   string
	fetched time.Time
}

func newTokenCache() *tokenCache { return &tokenCache{tokens: map[string]*token{}} }

func (c *tokenCache) GetScheme(context.Context, string) (auth.Scheme, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.scheme == auth.SchemeUnknown {
		return c.scheme, errdef.ErrNotFound
	}
	return c.scheme, nil
}

func (c *tokenCache) GetToken(_ context.Context, _ string, scheme auth.Scheme, key string) (string, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if t := c.tokens[scheme.String()+key]; t != nil && t.value != "" {
		return t.value, nil
	}
	return "", errdef.ErrNotFound
}

func (c *tokenCache) Set(ctx context.Context, _ string, scheme auth.Scheme, key string, fetch func(context.Context) (string, error)) (string, error) {
	c.mu.Lock()
	t := c.tokens[scheme.String()+key]
	if t == nil {
		if len(c.tokens) >= maxTokens {
			clear(c.tokens)
		}
		t = &token{turn: make(chan struct{}, 1)}
		c.tokens[scheme.String()+key] = t
	}
	c.mu.Unlock()

	select {
	case t.turn <- struct{}{}:
		defer func() { <-t.turn }()
	case <-ctx.Done():
		return "", context.Cause(ctx)
	}
	started, _ := ctx.Value(startKey{}).(time.Time)
	c.mu.Lock()
	value, fetched := t.value, t.fetched
	c.mu.Unlock()
	if value != "" && fetched.After(started) {
		return value, nil
	}
	value, err := fetch(ctx)
	if err != nil {
		return "", err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.scheme, t.value, t.fetched = scheme, value, time.Now()
	return value, nil
}

// expire drops the token in an Authorization header, and reports whether a retry could send a newer one.
func (c *tokenCache) expire(authorization string, started time.Time) bool {
	_, value, sent := strings.Cut(authorization, " ")
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, t := range c.tokens {
		if sent && t.value == value {
			if t.fetched.After(started) {
				return false
			}
			t.value = ""
		}
	}
	return sent
}
