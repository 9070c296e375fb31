// Package sourcetest is one repository in memory, for the tests of the judge and the gate. The proxy's own tests put
// real registries and signatures through the same code.
package sourcetest

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"path"
	"strconv"
	"strings"
	"sync"

	"github.com/opencontainers/go-digest"
	"github.com/opencontainers/image-spec/specs-go"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sealgate/sealgate/signatures"
	"github.com/sealgate/sealgate/trust"
)

// Repository is the name under which the tests ask for everything.
const Repository = "a.example/app"

// Source is a [signatures.Source], and a registry that has only manifests. It is safe for concurrent use.
type Source struct {
	signatures.Source // the rest is never asked for

	mu        sync.Mutex
	manifests map[string]*signatures.Manifest
	failures  map[string]error
	asked     []string
	made      int
}

// New returns an empty source.
func New() *Source {
	return &Source{manifests: map[string]*signatures.Manifest{}, failures: map[string]error{}}
}

// Must panics on an error.
func Must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func (s *Source) add(document []byte) *signatures.Manifest {
	m := Must(signatures.ParseManifest(document, digest.Canonical))
	s.Tag(m.Digest.String(), m)
	return m
}

func (s *Source) uniqueName() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.made++
	return strconv.Itoa(s.made)
}

// Image adds an image with one layer of its own.
func (s *Source) Image() *signatures.Manifest {
	layer := ocispec.Descriptor{MediaType: ocispec.MediaTypeImageLayer, Digest: digest.FromString(s.uniqueName()), Size: 1}
	return s.add(Must(json.Marshal(ocispec.Manifest{
		Versioned: specs.Versioned{SchemaVersion: 2}, MediaType: ocispec.MediaTypeImageManifest,
		Config: ocispec.DescriptorEmptyJSON, Layers: []ocispec.Descriptor{layer},
	})))
}

// Index adds an index that is unlike any other.
func (s *Source) Index(children ...*signatures.Manifest) *signatures.Manifest {
	index := ocispec.Index{
		Versioned: specs.Versioned{SchemaVersion: 2}, MediaType: ocispec.MediaTypeImageIndex,
		Annotations: map[string]string{"name": s.uniqueName()},
	}
	for _, child := range children {
		index.Manifests = append(index.Manifests, child.Descriptor())
	}
	return s.add(Must(json.Marshal(index)))
}

// Tag has a reference name a manifest, or with nil nothing.
func (s *Source) Tag(reference string, m *signatures.Manifest) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.manifests[reference] = m
}

// Fail has a reference answered with an error, or with nil as usual.
func (s *Source) Fail(reference string, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.failures[reference] = err
}

// Asked returns the references that were asked for since the last call.
func (s *Source) Asked() (references []string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	references, s.asked = s.asked, nil
	return references
}

// Manifest implements [signatures.Source].
func (s *Source) Manifest(_ context.Context, _, reference string) (*signatures.Manifest, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.asked = append(s.asked, reference)
	switch {
	case s.failures[reference] != nil:
		return nil, s.failures[reference]
	case s.manifests[reference] == nil:
		return nil, signatures.ErrNotFound
	}
	return s.manifests[reference], nil
}

func (s *Source) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	switch m, err := s.Manifest(r.Context(), "", path.Base(r.URL.Path)); {
	case errors.Is(err, signatures.ErrNotFound):
		w.WriteHeader(http.StatusNotFound)
	case err != nil:
		w.WriteHeader(http.StatusProxyAuthRequired) // an outage that is not retried
	default:
		w.Header().Set("Docker-Content-Digest", m.Digest.String())
		_, _ = w.Write(m.Raw)
	}
}

// SignatureTag is the tag whose mere presence [Signed] takes for a signature.
func SignatureTag(m *signatures.Manifest) string {
	return strings.Replace(m.Digest.String(), ":", "-", 1) + ".sig"
}

// Sign makes a manifest meet [Signed], and returns it.
func (s *Source) Sign(m *signatures.Manifest) *signatures.Manifest {
	s.Tag(SignatureTag(m), s.Image())
	return m
}

type verifier struct{}

func (verifier) Facts() signatures.Facts { return signatures.Facts{} }

func (verifier) Verify(ctx context.Context, source signatures.Source, image signatures.Image, report func(signatures.Finding)) {
	if _, err := source.Manifest(ctx, image.Repository, SignatureTag(image.Manifest)); err != nil {
		report(signatures.FetchFailed("", err))
	} else {
		report(signatures.Finding{Status: signatures.Verified})
	}
}

func patterns(text string) []trust.Pattern { return []trust.Pattern{Must(trust.ParsePattern(text))} }

// Signed returns the rule that every image be signed.
func Signed() trust.Rule {
	return trust.Rule{Images: patterns("**"), Require: trust.Signer{Name: "release", Verifier: verifier{}}}
}

// Denied returns the rule that nothing be served.
func Denied() trust.Rule { return trust.Rule{Images: patterns("**"), Deny: "closed"} }

// Recall returns the rule that recalls a manifest in every repository.
func Recall(m *signatures.Manifest) trust.Rule {
	return trust.Rule{Images: patterns(fmt.Sprint("**@", m.Digest)), Deny: "recalled"}
}

// Audited returns a rule in audit mode.
func Audited(rule trust.Rule) trust.Rule {
	rule.Audit = true
	return rule
}
