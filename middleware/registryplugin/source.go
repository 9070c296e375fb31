package registryplugin

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/distribution/distribution/v3"
	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sealgate/sealgate/signatures"
)

// source reads evidence from the one repository that a request is for.
type source struct {
	name       string
	repository distribution.Repository
	manifests  distribution.ManifestService
}

var errOtherRepository = fmt.Errorf("%w: the registry plug-in reads only the image's own repository", signatures.ErrUnusable)

func parse(found distribution.Manifest, d digest.Digest) (*signatures.Manifest, error) {
	_, raw, err := found.Payload()
	if err != nil {
		return nil, err
	}
	m, err := signatures.ParseManifest(raw, d.Algorithm())
	if err == nil && m.Digest != d {
		return nil, fmt.Errorf("the stored manifest does not match the digest %s", d)
	}
	return m, err
}

func translate(err error) error {
	if errors.As(err, &distribution.ErrTagUnknown{}) || errors.As(err, &distribution.ErrManifestUnknownRevision{}) || errors.Is(err, distribution.ErrBlobUnknown) {
		return signatures.ErrNotFound
	}
	return err
}

func (s *source) Manifest(ctx context.Context, repository, reference string) (*signatures.Manifest, error) {
	if repository != s.name {
		return nil, errOtherRepository
	}
	d := digest.Digest(reference)
	if d.Validate() != nil {
		tagged, err := s.repository.Tags(ctx).Get(ctx, reference)
		if err != nil {
			return nil, translate(err)
		}
		d = tagged.Digest
	}
	found, err := s.manifests.Get(ctx, d)
	if err != nil {
		return nil, translate(err)
	}
	return parse(found, d)
}

func (s *source) Blob(ctx context.Context, repository string, blob ocispec.Descriptor) ([]byte, error) {
	if repository != s.name {
		return nil, errOtherRepository
	}
	if blob.Digest.Validate() != nil || blob.Size < 0 {
		return nil, fmt.Errorf("%w: its descriptor has an invalid digest or size", signatures.ErrUnusable)
	}
	content, err := s.repository.Blobs(ctx).Open(ctx, blob.Digest)
	if err != nil {
		return nil, translate(err)
	}
	defer content.Close()
	data, err := io.ReadAll(io.LimitReader(content, blob.Size+1))
	if err == nil && (int64(len(data)) != blob.Size || blob.Digest.Algorithm().FromBytes(data) != blob.Digest) {
		return nil, fmt.Errorf("%w: blob %s does not match its descriptor", signatures.ErrUnusable, blob.Digest)
	}
	return data, err
}

func (s *source) Referrers(ctx context.Context, repository string, subject digest.Digest) ([]ocispec.Descriptor, error) {
	index, err := s.Manifest(ctx, repository, fmt.Sprintf("%s-%.64s", subject.Algorithm(), subject.Encoded()))
	if errors.Is(err, signatures.ErrNotFound) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	return index.Entries, nil
}

func (*source) Detached(_ context.Context, _ string, _ digest.Digest, place signatures.Place) ([][]byte, error) {
	if place == signatures.Lookaside {
		return nil, fmt.Errorf("%w: the registry plug-in reads no lookaside", signatures.ErrUnusable)
	}
	return nil, nil
}
