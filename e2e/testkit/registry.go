// Package testkit runs a real distribution registry and signs images in every format, for Sealgate's own
// tests and demo. It is not part of Sealgate's API and may change in any release. Its functions panic
// when they fail.
package testkit

import (
	"context"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"

	"github.com/distribution/distribution/v3/configuration"
	"github.com/distribution/distribution/v3/registry/handlers"
	_ "github.com/distribution/distribution/v3/registry/storage/driver/filesystem" // the registry's storage
	"github.com/sirupsen/logrus"
)

// Must returns value, and panics on an error.
func Must[T any](value T, err error) T {
	Check(err)
	return value
}

// Check panics on an error.
func Check(err error) {
	if err != nil {
		panic(err)
	}
}

// Fault stands between the client and the registry. It answers a request itself or passes it to next.
type Fault func(w http.ResponseWriter, r *http.Request, next http.Handler)

// Registry is a distribution v3 registry on loopback, with a lookaside under /sigstore. It has no
// referrers API, so referrers go under the fallback tag.
type Registry struct {
	URL, Host string

	server, direct *httptest.Server // pushes go to direct, past faults and the request log
	app            http.Handler

	mu        sync.Mutex
	fault     Fault
	requests  []string
	lookaside map[string][]byte
}

var quiet sync.Once

// NewRegistry starts a registry that keeps its content in dir. Each adjust may change its configuration.
func NewRegistry(dir string, adjust ...func(*configuration.Configuration)) *Registry {
	quiet.Do(func() {
		logrus.SetOutput(io.Discard)
		logrus.SetLevel(logrus.PanicLevel)
	})
	config := &configuration.Configuration{Storage: configuration.Storage{
		"filesystem":  {"rootdirectory": dir},
		"delete":      {"enabled": true},
		"maintenance": {"uploadpurging": map[any]any{"enabled": false}},
	}}
	config.HTTP.Secret, config.Tags.MaxTags, config.Validation.Disabled = "testkit", 1000, true
	for _, change := range adjust {
		change(config)
	}
	r := &Registry{lookaside: map[string][]byte{}, app: handlers.NewApp(context.Background(), config)}
	r.server, r.direct = httptest.NewServer(r), httptest.NewServer(r.app)
	r.URL, r.Host = r.server.URL, r.server.Listener.Addr().String()
	return r
}

// Close stops the registry.
func (r *Registry) Close() {
	r.server.CloseClientConnections()
	r.server.Close()
	r.direct.Close()
}

// ServeHTTP lets a test put the registry behind another listener, such as one with TLS.
func (r *Registry) ServeHTTP(w http.ResponseWriter, request *http.Request) {
	r.mu.Lock()
	fault := r.fault
	r.requests = append(r.requests, request.Method+" "+request.URL.Path)
	r.mu.Unlock()
	if fault != nil {
		fault(w, request, http.HandlerFunc(r.answer))
	} else {
		r.answer(w, request)
	}
}

func (r *Registry) answer(w http.ResponseWriter, request *http.Request) {
	r.mu.Lock()
	signature, found := r.lookaside[request.URL.Path]
	r.mu.Unlock()
	if found {
		_, _ = w.Write(signature) // fails only if the client has left
	} else {
		r.app.ServeHTTP(w, request)
	}
}

// SetFault injects a fault, or ends it if fault is nil.
func (r *Registry) SetFault(fault Fault) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.fault = fault
}

// Fail is a fault that answers with status each request whose path contains part.
func Fail(part string, status int) Fault {
	return func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if strings.Contains(r.URL.Path, part) {
			w.WriteHeader(status)
		} else {
			next.ServeHTTP(w, r)
		}
	}
}

// Count returns how many requests so far contain all the parts in their "METHOD /path".
func (r *Registry) Count(parts ...string) (n int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, request := range r.requests {
		if !slices.ContainsFunc(parts, func(part string) bool { return !strings.Contains(request, part) }) {
			n++
		}
	}
	return n
}

// Lookaside is the URL of the registry's lookaside.
func (r *Registry) Lookaside() string { return r.URL + "/sigstore" }
