package store

import (
	"bytes"
	"context"
	"os"
	"time"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sealgate/sealgate/signatures"
)

// Document returns a manifest or a piece of evidence whole, if any tier has it undamaged.
func (s *Store) Document(ctx context.Context, d ocispec.Descriptor) ([]byte, bool) {
	if d.Digest.Validate() != nil || d.Size < 0 || d.Size > signatures.MaxAttestationSize {
		return nil, false
	}
	data, found := s.localDocument(ctx, d.Digest, d.Size)
	if !found {
		data, found = s.sharedDocument(ctx, d.Digest, d.Size)
	}
	return data, found && int64(len(data)) == d.Size
}

// FindManifest returns the content with a digest, if it is stored and small enough to be a manifest. It
// does not say which repository has it.
func (s *Store) FindManifest(ctx context.Context, d digest.Digest) ([]byte, bool) {
	if data, found := s.localDocument(ctx, d, signatures.MaxManifestSize); found {
		return data, true
	}
	if asked, _ := s.unshared.Get(d); time.Since(asked) < time.Minute {
		return nil, false
	}
	data, found := s.sharedDocument(ctx, d, signatures.MaxManifestSize)
	if !found && s.bucket != nil && s.BucketError() == nil {
		s.unshared.Set(d, time.Now())
	}
	return data, found
}

// KeepManifest stores a recalled index where nothing evicts or removes it. The caller has checked its digest.
func (s *Store) KeepManifest(ctx context.Context, d digest.Digest, data []byte) {
	if kept, _ := readAll(ctx, s.recalled, contentName(d), signatures.MaxManifestSize); !bytes.Equal(kept, data) {
		s.writeFailed(writeAll(ctx, s.recalled, contentName(d), data))
	}
}

func (s *Store) localDocument(ctx context.Context, d digest.Digest, limit int64) ([]byte, bool) {
	name := contentName(d)
	for _, area := range []*disk{s.pulled, s.imported, s.recalled} {
		info, err := os.Stat(area.path(name))
		if err != nil || info.Size() > limit {
			continue
		}
		data := make([]byte, info.Size())
		if readFull(ctx, area, name, data) != nil || d.Algorithm().FromBytes(data) != d {
			continue
		}
		if area == s.pulled && info.Mode().Perm() != documentMode {
			s.MarkDocument(d)
		}
		return data, true
	}
	return nil, false
}

func (s *Store) sharedDocument(ctx context.Context, d digest.Digest, limit int64) ([]byte, bool) {
	if s.bucket == nil {
		return nil, false
	}
	data, err := readAll(ctx, s.bucket, contentName(d), limit+1)
	if err != nil || d.Algorithm().FromBytes(data) != d {
		return nil, false
	}
	s.putLocalDocument(ctx, d, data)
	return data, true
}

// PutDocument stores a manifest or a piece of evidence. The caller has checked its digest.
func (s *Store) PutDocument(ctx context.Context, d digest.Digest, data []byte) {
	s.putLocalDocument(ctx, d, data)
	if s.bucket != nil {
		s.putBehind(contentName(d), data)
	}
}

func (s *Store) putLocalDocument(ctx context.Context, d digest.Digest, data []byte) {
	s.writeFailed(writeAll(ctx, s.pulled, contentName(d), data))
	s.MarkDocument(d)
}

// MarkDocument notes that cached content is a manifest or a piece of evidence.
func (s *Store) MarkDocument(d digest.Digest) {
	_ = os.Chmod(s.pulled.path(contentName(d)), documentMode) // at worst it is evicted early
}

// Embedded returns the content that a descriptor carries itself, if that has its size and digest.
func Embedded(d ocispec.Descriptor) ([]byte, bool) {
	if int64(len(d.Data)) != d.Size || d.Digest.Validate() != nil || d.Digest.Algorithm().FromBytes(d.Data) != d.Digest {
		return nil, false
	}
	return append([]byte{}, d.Data...), true
}
