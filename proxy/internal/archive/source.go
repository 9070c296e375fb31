package archive

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"slices"
	"strings"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sealgate/sealgate/proxy/internal/evidence"
	"github.com/sealgate/sealgate/signatures"
)

// Source is an archive as a [signatures.Source], so that the inside's policy can judge what is in it.
type Source struct {
	*Reader
	Images []Entry // their names have not been validated

	stored    func(context.Context, ocispec.Descriptor) ([]byte, bool)
	tags      map[string]digest.Digest // by repository:tag
	referrers map[string][]ocispec.Descriptor
	detached  map[string][]ocispec.Descriptor
}

// Naming is the name under which to file the images of another tool's layout, which has none.
type Naming struct{ Repository, Tag string }

// Source reads the archive's index. Stored supplies small blobs that were left to a base archive.
func (r *Reader) Source(ctx context.Context, formats evidence.Formats, naming Naming, stored func(context.Context, ocispec.Descriptor) ([]byte, bool)) (*Source, error) {
	s := &Source{Reader: r, stored: stored, tags: map[string]digest.Digest{}, referrers: map[string][]ocispec.Descriptor{}, detached: map[string][]ocispec.Descriptor{}}
	switch {
	case r.contents == nil && naming.Repository == "":
		return nil, errors.New("the layout is from another tool, so give the name to file it under, with --name")
	case r.contents != nil && naming.Repository != "":
		return nil, errors.New("a Sealgate archive names its own images, so --name does not apply")
	case r.contents != nil:
		s.Images = r.contents.Images
	}
	var untagged []Entry
	children := map[digest.Digest]bool{}
	for _, listed := range r.index.Manifests {
		if listed.MediaType != "" && !signatures.IsManifestType(listed.MediaType) {
			continue
		}
		repository := cmp.Or(naming.Repository, listed.Annotations[repositoryAnnotation])
		m, err := s.Manifest(ctx, repository, listed.Digest.String())
		if err != nil {
			return nil, fmt.Errorf("manifest %.80s of index.json: %w", listed.Digest, err)
		}
		name, _, _ := strings.Cut(listed.Annotations[ocispec.AnnotationRefName], "@")
		tag := name[strings.LastIndexByte(name, ':')+1:]
		if strings.Contains(tag, "/") {
			tag = ""
		}
		isEvidence, err := s.fileEvidence(ctx, formats, repository, tag, m)
		switch entry := (Entry{Repository: repository, Tag: tag, Digest: m.Digest}); {
		case err != nil:
			return nil, err
		case isEvidence || r.contents != nil:
		case tag != "":
			s.Images = append(s.Images, entry)
		default:
			untagged = append(untagged, entry)
		}
		for _, child := range m.Children() {
			children[child.Digest] = true
		}
	}
	if r.contents == nil {
		s.fileUnlisted(ctx, naming.Repository)
		return s, s.nameImages(slices.DeleteFunc(untagged, func(e Entry) bool { return children[e.Digest] }), naming.Tag)
	}
	return s, nil
}

// fileUnlisted finds the referrers that cosign save writes as blobs and leaves out of index.json.
func (s *Source) fileUnlisted(ctx context.Context, repository string) {
	for _, name := range s.smallFiles() {
		m, err := s.Manifest(ctx, repository, path.Base(path.Dir(name))+":"+path.Base(name))
		if err != nil || m.Subject == nil {
			continue
		}
		key := repository + "@" + m.Subject.Digest.String()
		if !slices.ContainsFunc(s.referrers[key], func(d ocispec.Descriptor) bool { return d.Digest == m.Digest }) {
			s.referrers[key] = append(s.referrers[key], evidence.Describe(m))
		}
	}
}

func (s *Source) nameImages(untagged []Entry, tag string) error {
	if len(s.Images) == 0 {
		s.Images = untagged
	}
	switch {
	case len(s.Images) == 0:
		return errors.New("the layout holds no image")
	case tag != "" && len(s.Images) > 1:
		return fmt.Errorf("the layout holds %d images, so --name cannot have a tag", len(s.Images))
	case tag != "":
		s.Images[0].Tag = tag
	}
	return nil
}

// fileEvidence notes where a manifest would be found in a registry, and reports whether it is something
// attached to an image, not an image.
func (s *Source) fileEvidence(ctx context.Context, formats evidence.Formats, repository, tag string, m *signatures.Manifest) (bool, error) {
	if tag != "" {
		s.tags[repository+":"+tag] = m.Digest
	}
	if m.Subject != nil {
		key := repository + "@" + m.Subject.Digest.String()
		if m.ArtifactType == detachedArtifactType {
			s.detached[key] = append(s.detached[key], m.Layers...)
		} else {
			s.referrers[key] = append(s.referrers[key], evidence.Describe(m))
		}
	}
	if tag != "" || m.Subject != nil || s.contents != nil {
		return tag == "" || IsEvidenceTag(tag), nil
	}
	// cosign save drops the .sig and .att tags. The content says which they were.
	holder, err := formats.Read(ctx, s, repository, m)
	if err != nil || len(holder.Pieces) == 0 {
		return false, err
	}
	for _, piece := range holder.Pieces {
		for _, subject := range piece.Claim.Subjects {
			if tags := formats.Tags(subject); len(tags) >= 2 {
				s.tags[repository+":"+tags[min(1, len(piece.Claim.PredicateType))]] = m.Digest
			}
		}
	}
	return true, nil
}

// IsEvidenceTag reports whether a tag is made from a digest, as those of signatures and referrers are.
func IsEvidenceTag(tag string) bool {
	name, _, _ := strings.Cut(tag, ".")
	algorithm, encoded, _ := strings.Cut(name, "-")
	return digest.Algorithm(algorithm).Available() && len(encoded) >= 64 && strings.Trim(encoded, "0123456789abcdef") == ""
}

// ErrDamaged means that an archive has wrong or missing content.
var ErrDamaged = errors.New("the archive is damaged")

func (s *Source) read(d digest.Digest, limit int64) ([]byte, error) {
	if d.Validate() != nil {
		return nil, signatures.ErrNotFound
	}
	data, err := s.readFile(blobPath(d), limit)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%w in the archive", signatures.ErrNotFound)
	}
	if err == nil && d.Algorithm().FromBytes(data) != d {
		return nil, fmt.Errorf("%w: blob %s does not match its digest", ErrDamaged, d)
	}
	return data, err
}

// Manifest implements [signatures.Source].
func (s *Source) Manifest(_ context.Context, repository, reference string) (*signatures.Manifest, error) {
	d := cmp.Or(s.tags[repository+":"+reference], digest.Digest(reference))
	data, err := s.read(d, signatures.MaxManifestSize)
	if err != nil {
		return nil, err
	}
	return signatures.ParseManifest(data, d.Algorithm())
}

// Blob implements [signatures.Source].
func (s *Source) Blob(ctx context.Context, _ string, blob ocispec.Descriptor) ([]byte, error) {
	data, err := s.read(blob.Digest, signatures.MaxAttestationSize)
	if errors.Is(err, signatures.ErrNotFound) && s.Base(blob.Digest) != "" {
		if data, ok := s.stored(ctx, blob); ok {
			return data, nil
		}
		return nil, s.MissingBlob(blob.Digest)
	}
	if err == nil && int64(len(data)) != blob.Size {
		return nil, fmt.Errorf("%w: blob %s has another size than its descriptor says", signatures.ErrUnusable, blob.Digest)
	}
	return data, err
}

// MissingBlob returns the error for a blob that neither the archive nor the store has.
func (r *Reader) MissingBlob(d digest.Digest) error {
	if base := r.Base(d); base != "" {
		return fmt.Errorf("blob %s is in the earlier archive %s; import that first", d, base)
	}
	return fmt.Errorf("%w: blob %s is missing", ErrDamaged, d)
}

// Referrers implements [signatures.Source].
func (s *Source) Referrers(_ context.Context, repository string, subject digest.Digest) ([]ocispec.Descriptor, error) {
	return s.referrers[repository+"@"+subject.String()], nil
}

// Detached implements [signatures.Source]. An archive keeps them all as if from a lookaside.
func (s *Source) Detached(_ context.Context, repository string, subject digest.Digest, place signatures.Place) (found [][]byte, err error) {
	layers := s.detached[repository+"@"+subject.String()]
	if place != signatures.Lookaside {
		return nil, nil
	}
	for _, layer := range layers[:min(len(layers), signatures.MaxSignatures)] {
		data, err := s.read(layer.Digest, signatures.MaxSignatureSize)
		if err != nil {
			return found, fmt.Errorf("%w: a detached signature: %s", ErrDamaged, err.Error())
		}
		found = append(found, data)
	}
	return found, nil
}
