package judge

import (
	"context"
	"slices"
	"sync"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sealgate/sealgate/proxy/internal/evidence"
	"github.com/sealgate/sealgate/signatures"
)

// indexAware is a reading as a policy sees it. BuildKit puts an image's attestations beside it in the index,
// so those count among its referrers, and the policy can ask which entries are evidence.
type indexAware struct {
	signatures.Source
	formats    evidence.Formats
	repository string

	mu      sync.Mutex
	indexes []*signatures.Manifest // of the repository, which this decision has met
}

func (j *Judge) newIndexAware(reading Reading, q query) *indexAware {
	source := &indexAware{Source: reading, formats: j.Formats, repository: q.Repository}
	source.meet(q.Manifest)
	if q.index != nil {
		source.meet(q.index)
	}
	return source
}

func (s *indexAware) meet(m *signatures.Manifest) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if m.IsIndex() {
		s.indexes = append(s.indexes, m)
	}
}

// listed reports whether an index that was met lists d.
func (s *indexAware) listed(d digest.Digest) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.ContainsFunc(s.indexes, func(index *signatures.Manifest) bool {
		return slices.ContainsFunc(index.Entries, func(entry ocispec.Descriptor) bool { return entry.Digest == d })
	})
}

func (s *indexAware) Manifest(ctx context.Context, repository, reference string) (*signatures.Manifest, error) {
	m, err := s.Source.Manifest(ctx, repository, reference)
	if err == nil && m.IsIndex() && repository == s.repository && s.listed(m.Digest) {
		s.meet(m)
	}
	return m, err
}

func (s *indexAware) Referrers(ctx context.Context, repository string, subject digest.Digest) ([]ocispec.Descriptor, error) {
	listed, err := s.Source.Referrers(ctx, repository, subject)
	if repository != s.repository {
		return listed, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	listed = slices.Clip(listed)
	for _, index := range s.indexes {
		listed = append(listed, evidence.CarriersIn(index, subject)...)
	}
	return listed, err
}

// EvidenceSubjects lets a policy tell the entries of an index that are evidence from those that are images.
func (s *indexAware) EvidenceSubjects(ctx context.Context, image signatures.Image) ([]digest.Digest, error) {
	if len(image.Manifest.Layers) > signatures.MaxSignatures {
		return nil, nil
	}
	read, err := s.formats.Read(ctx, s.Source, image.Repository, image.Manifest)
	switch {
	case err != nil:
		return nil, err
	case read.Missing != nil:
		return nil, read.Missing
	case !read.Pure:
		return nil, nil
	}
	return read.Subjects(), nil
}
