// Package upstream reads from one registry and its lookaside. Every read has a limit, and nothing that
// the registry says about a digest is believed.
package upstream

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"oras.land/oras-go/v2/registry/remote/auth"
	"oras.land/oras-go/v2/registry/remote/errcode"

	"github.com/sealgate/sealgate/signatures"
)

// Options describe an upstream.
type Options struct {
	Name       string
	URL        *url.URL
	Lookaside  *url.URL // http, https or file; may be nil
	Credential auth.CredentialFunc
	TLS        *tls.Config
}

// Client is safe for concurrent use.
type Client struct {
	Options
	plain  *http.Client
	authed *auth.Client
	tokens *tokenCache

	renewalFutileUntil atomic.Int64 // Unix nanoseconds

	mu        sync.Mutex
	health    Health
	extension bool
	pinged    time.Time
}

// Health is how the last request went.
type Health struct {
	At    time.Time
	Error string // empty if the upstream answered
}

// New returns a client. It opens no connection.
func New(options Options) *Client {
	plain := &http.Client{
		Transport: &http.Transport{
			Proxy:                 http.ProxyFromEnvironment,
			DialContext:           (&net.Dialer{Timeout: 10 * time.Second, KeepAlive: 30 * time.Second}).DialContext,
			TLSClientConfig:       options.TLS.Clone(),
			TLSHandshakeTimeout:   10 * time.Second,
			ResponseHeaderTimeout: 2 * time.Minute, // a caching upstream may fetch a whole blob first
			IdleConnTimeout:       90 * time.Second,
			MaxIdleConnsPerHost:   32,
			DisableCompression:    true,
			// HTTP/1.1 only: downloads then do not share one connection's window, or its stalls.
			MaxResponseHeaderBytes: 256 << 10,
		},
		CheckRedirect: checkRedirect,
	}
	tokens := newTokenCache()
	return &Client{Options: options, plain: plain, tokens: tokens, authed: &auth.Client{
		Client: plain, Credential: options.Credential, Cache: tokens, ClientID: "sealgate",
		Header: http.Header{"User-Agent": {"sealgate"}},
	}}
}

// checkRedirect adds to oras, which drops the credentials when a redirect leaves the origin.
func checkRedirect(next *http.Request, via []*http.Request) error {
	if len(via) >= 10 {
		return errors.New("stopped after 10 redirects")
	}
	next.Header.Del("Referer") // may hold a signed URL
	if via[len(via)-1].URL.Scheme == "https" && next.URL.Scheme != "https" {
		next.Header.Del("Authorization")
	}
	return nil
}

// Close drops idle connections.
func (c *Client) Close() { c.plain.CloseIdleConnections() }

// Health returns how the last request went.
func (c *Client) Health() Health {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.health
}

// request is one call of the registry's API.
type request struct {
	method string
	path   string // of the repository, for the token's scope
	url    string
	header http.Header
	// probe marks a question to which some registries answer 403 for "there is none".
	probe bool
}

func (c *Client) endpoint(parts ...string) string { return c.URL.JoinPath(parts...).String() }

// send returns a response with a 2xx status, or an error.
func (c *Client) send(ctx context.Context, r request) (*http.Response, error) {
	response, err := c.sendRenewing(ctx, r)
	if err == nil && response.StatusCode/100 != 2 {
		response, err = nil, statusError(c.Name, response)
	}
	if !errors.Is(err, context.Canceled) {
		health := Health{At: time.Now()}
		if IsOutage(err) {
			health.Error = err.Error()
		}
		c.mu.Lock()
		c.health = health
		c.mu.Unlock()
	}
	return response, err
}

// sendRenewing renews a token once if it is answered with 403, as ECR does for an expired one. oras
// does the same for 401.
func (c *Client) sendRenewing(ctx context.Context, r request) (*http.Response, error) {
	started := time.Now()
	response, err := c.sendOnce(ctx, r)
	if err != nil || response.StatusCode != http.StatusForbidden || r.probe && started.UnixNano() < c.renewalFutileUntil.Load() {
		return response, err
	}
	if !c.tokens.expire(response.Request.Header.Get("Authorization"), started) {
		return response, nil
	}
	discard(response)
	response, err = c.sendOnce(ctx, r)
	if err == nil && response.StatusCode == http.StatusForbidden && r.probe {
		c.renewalFutileUntil.Store(time.Now().Add(time.Minute).UnixNano())
	}
	return response, err
}

func (c *Client) sendOnce(ctx context.Context, r request) (*http.Response, error) {
	ctx = context.WithValue(auth.WithScopes(ctx, auth.ScopeRepository(r.path, auth.ActionPull)), startKey{}, time.Now())
	httpRequest, err := http.NewRequestWithContext(ctx, r.method, r.url, nil)
	if err != nil {
		return nil, err
	}
	if r.header != nil {
		httpRequest.Header = r.header.Clone()
	}
	response, err := c.authed.Do(httpRequest)
	var refused *errcode.ErrorResponse
	switch {
	case err == nil:
		return response, nil
	case errors.As(err, &refused) && (refused.StatusCode == http.StatusNotFound || refused.StatusCode == http.StatusGone):
		return nil, fmt.Errorf("the token service of %s answered %d", c.Name, refused.StatusCode) // says nothing about the image
	case errors.As(err, &refused) && (refused.StatusCode == http.StatusBadRequest || refused.StatusCode == http.StatusForbidden):
		// The credentials were turned down (RFC 6749, 5.2), which a probe must not take for "there is none".
		return nil, &StatusError{Who: "the token service of " + c.Name, Status: refused.StatusCode, noToken: true}
	case errors.As(err, &refused):
		return nil, &StatusError{Who: "the token service of " + c.Name, Status: refused.StatusCode}
	case errors.Is(err, auth.ErrBasicCredentialNotFound):
		return nil, &StatusError{Who: c.Name, Status: http.StatusUnauthorized}
	}
	return nil, transportError(c.Name, err)
}

// read returns a body of at most limit bytes, and closes it.
func read(what string, response *http.Response, limit int64) ([]byte, error) {
	defer response.Body.Close()
	if response.ContentLength > limit {
		return nil, overLimit(what, limit)
	}
	return readLimited(what, response.Body, limit)
}

func readLimited(what string, r io.Reader, limit int64) ([]byte, error) {
	data, err := io.ReadAll(io.LimitReader(r, limit+1))
	if err != nil {
		return nil, fmt.Errorf("reading %s: %w", what, err)
	}
	if int64(len(data)) > limit {
		return nil, overLimit(what, limit)
	}
	return data, nil
}

func overLimit(what string, limit int64) error {
	return fmt.Errorf("%w: %s is over the limit of %d MiB", signatures.ErrUnusable, what, limit>>20)
}

// discard closes a response so that its connection can be used again.
func discard(response *http.Response) {
	_, _ = io.CopyN(io.Discard, response.Body, 16<<10) // on failure the connection is just not reused
	response.Body.Close()
}

// relNext matches the parameters of a link whose relations include "next": RFC 8288, 3.3.
var relNext = regexp.MustCompile(`(?i);\s*rel\s*=\s*(next\s*([;,]|$)|"([^"]*\s)?next(\s[^"]*)?")`)

// nextPage returns the target of a response's Link with rel="next", or "" if there is none.
func (c *Client) nextPage(current string, response *http.Response) (string, error) {
	for _, header := range response.Header.Values("Link") {
		for _, link := range strings.Split(header, "<")[1:] {
			target, parameters, _ := strings.Cut(link, ">")
			if !relNext.MatchString(parameters) {
				continue
			}
			base, err := url.Parse(current)
			if err != nil {
				return "", err
			}
			next, err := base.Parse(target)
			if err != nil || next.User != nil || origin(next) != origin(c.URL) {
				return "", fmt.Errorf("%s links to a next page on another origin, which is not followed", c.Name)
			}
			return next.String(), nil
		}
	}
	return "", nil
}

func origin(u *url.URL) string {
	return u.Scheme + "://" + strings.TrimSuffix(strings.ToLower(u.Host), map[string]string{"http": ":80", "https": ":443"}[u.Scheme])
}
