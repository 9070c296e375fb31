package store

import (
	"errors"
	"os"

	ocispec "github.com/opencontainers/image-spec/specs-go/v1"
)

// Pending is a blob that is being written. It stays readable until it is closed, committed or not.
type Pending struct {
	*os.File
	store    *Store
	blob     ocispec.Descriptor
	release  func()
	reserved bool
}

// NewPending begins a blob's file. If it fails, the blob cannot be cached.
func (s *Store) NewPending(blob ocispec.Descriptor) (*Pending, error) {
	if blob.Size > s.space.measure() {
		return nil, errors.New("the blob is larger than the cache may be")
	}
	file, err := s.folder.temp()
	if err != nil {
		s.writeFailed(err)
		return nil, err
	}
	return &Pending{File: file, store: s, blob: blob, release: s.space.use(contentName(blob.Digest))}, nil
}

// Reserve makes room for the whole blob. It waits for the first bytes, so that a size which only a manifest
// claims evicts nothing.
func (p *Pending) Reserve() {
	if !p.reserved {
		p.reserved = true
		p.store.space.reserve(p.blob.Size)
	}
}

// Failed logs that the disk would not take the blob.
func (p *Pending) Failed(err error) { p.store.writeFailed(err) }

// Commit adds the blob to the store. The caller has checked its digest.
func (p *Pending) Commit() {
	s, name := p.store, contentName(p.blob.Digest)
	p.unreserve()
	info, err := p.Stat()
	if err == nil {
		s.hashed.Set(s.pulled.path(name), info)
		err = s.pulled.commit(p.File, name, p.blob.Size)
	}
	s.writeFailed(err)
}

func (p *Pending) unreserve() {
	if p.reserved {
		p.reserved = false
		p.store.space.reserve(-p.blob.Size)
	}
}

// Close releases the file, and deletes it unless it was committed.
func (p *Pending) Close() error {
	p.unreserve()
	os.Remove(p.Name())
	p.release()
	return p.File.Close()
}
