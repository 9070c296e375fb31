// Package sigtest is what the tests of all formats share: evidence in memory, and checks on findings.
package sigtest

import (
	"context"
	"encoding/json"
	"fmt"
	"sync/atomic"

	"github.com/opencontainers/go-digest"
	"github.com/opencontainers/image-spec/specs-go"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sealgate/sealgate/signatures"
)

// Repository is where the images of [NewImage] are.
const Repository = "registry.example.com/app"

// Source holds one repository. Fill it before it is read.
type Source struct {
	Repository   string
	Listed       []ocispec.Descriptor // the referrers of any subject
	Signatures   map[signatures.Place][][]byte
	Errors       map[string]error // by tag, digest, place or "referrers"
	BlobsFetched atomic.Int32

	manifests map[string]*signatures.Manifest
	blobs     map[digest.Digest][]byte
}

// NewSource returns an empty [Repository].
func NewSource() *Source {
	return &Source{
		Repository: Repository, Signatures: map[signatures.Place][][]byte{}, Errors: map[string]error{},
		manifests: map[string]*signatures.Manifest{}, blobs: map[digest.Digest][]byte{},
	}
}

// NewImage returns an image with the tag v1. Each name gives another digest.
func NewImage(name string) signatures.Image {
	raw := fmt.Appendf(nil, `{"schemaVersion":2,"layers":[],"annotations":{"name":%q}}`, name)
	return signatures.Image{Repository: Repository, Tag: "v1", Manifest: must(signatures.ParseManifest(raw, digest.SHA256))}
}

// AddBlob stores a blob.
func (s *Source) AddBlob(mediaType string, data []byte) ocispec.Descriptor {
	blob := ocispec.Descriptor{MediaType: mediaType, Digest: digest.FromBytes(data), Size: int64(len(data))}
	s.blobs[blob.Digest] = data
	return blob
}

// AddManifest stores a manifest under its digest and a tag.
func (s *Source) AddManifest(tag string, m ocispec.Manifest) *signatures.Manifest {
	m.Versioned = specs.Versioned{SchemaVersion: 2}
	parsed := must(signatures.ParseManifest(must(json.Marshal(m)), digest.SHA256))
	s.manifests[tag], s.manifests[parsed.Digest.String()] = parsed, parsed
	return parsed
}

// AddReferrer stores a manifest and lists it as a registry would.
func (s *Source) AddReferrer(m ocispec.Manifest) {
	stored := s.AddManifest("", m)
	entry := stored.Descriptor()
	entry.ArtifactType, entry.Annotations = stored.Type(), m.Annotations
	s.Listed = append(s.Listed, entry)
}

// Manifest implements [signatures.Source].
func (s *Source) Manifest(_ context.Context, repository, reference string) (*signatures.Manifest, error) {
	if err := s.Errors[reference]; err != nil {
		return nil, err
	}
	if m := s.manifests[reference]; m != nil && repository == s.Repository {
		return m, nil
	}
	return nil, signatures.ErrNotFound
}

// Blob implements [signatures.Source].
func (s *Source) Blob(_ context.Context, repository string, blob ocispec.Descriptor) ([]byte, error) {
	s.BlobsFetched.Add(1)
	if data := s.blobs[blob.Digest]; data != nil && repository == s.Repository {
		return data, s.Errors[blob.Digest.String()]
	}
	return nil, signatures.ErrNotFound
}

// Referrers implements [signatures.Source].
func (s *Source) Referrers(_ context.Context, repository string, _ digest.Digest) ([]ocispec.Descriptor, error) {
	if repository != s.Repository {
		return nil, nil
	}
	return s.Listed, s.Errors["referrers"]
}

// Detached implements [signatures.Source].
func (s *Source) Detached(_ context.Context, _ string, _ digest.Digest, place signatures.Place) ([][]byte, error) {
	return s.Signatures[place], s.Errors[string(place)]
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}
