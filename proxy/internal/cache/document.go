package cache

import (
	"context"
	"errors"
	"fmt"
	"io"

	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sealgate/sealgate/proxy/internal/ration"
	"github.com/sealgate/sealgate/proxy/internal/store"
	"github.com/sealgate/sealgate/proxy/internal/upstream"
	"github.com/sealgate/sealgate/signatures"
)

// Blob implements [signatures.Source]. Like any blob, evidence comes only from a repository that has it:
// a refusal quotes what it finds.
func (v *View) Blob(ctx context.Context, repository string, blob ocispec.Descriptor) (data []byte, err error) {
	c := v.cache
	if blob.Digest.Validate() != nil || blob.Size < 0 || blob.Size > signatures.MaxAttestationSize {
		return nil, fmt.Errorf("%w: its descriptor has an invalid digest or size", signatures.ErrUnusable)
	}
	if data, embedded := store.Embedded(blob); embedded {
		return data, nil
	}
	if blob.Size > ration.Free {
		data, err = c.largeDocument(ctx, repository, blob)
	} else {
		data, err = c.smallDocument(ctx, repository, blob)
	}
	if err != nil && !errors.Is(ctx.Err(), context.Canceled) {
		v.notePersonal()
	}
	if errors.Is(err, upstream.ErrWrongSize) {
		return nil, fmt.Errorf("%w: %w", signatures.ErrUnusable, err)
	}
	return data, err
}

// smallDocument fetches again what only another repository has sent. Asking whether this one has it would cost as much.
func (c *Cache) smallDocument(ctx context.Context, repository string, blob ocispec.Descriptor) ([]byte, error) {
	if data, ok := c.Store.Document(ctx, blob); ok && c.Store.InRepository(ctx, repository, blob.Digest) {
		return data, nil
	}
	remote, err := c.onlineRemote(repository)
	if err != nil {
		return nil, err
	}
	key := blobKey{repository: repository, digest: blob.Digest, size: blob.Size}
	return c.documents.Start(ctx, c.Login, key, func(ctx context.Context) ([]byte, error) {
		data, err := remote.ReadBlob(ctx, remote.Path, blob)
		if err != nil {
			return nil, err
		}
		c.Store.PutDocument(ctx, blob.Digest, data)
		c.Store.Link(ctx, store.Link{Repository: repository, From: blob.Digest, Relation: store.InRepository})
		return data, nil
	}).Wait(ctx)
}

// largeDocument downloads to the disk, and takes memory only once all the bytes are there.
func (c *Cache) largeDocument(ctx context.Context, repository string, descriptor ocispec.Descriptor) ([]byte, error) {
	blob, err := c.OpenBlob(ctx, repository, descriptor)
	if err != nil {
		return nil, err
	}
	defer blob.Close()
	err = blob.awaitFile()
	if errors.Is(err, errGoAlone) {
		return readWithoutFile(ctx, blob)
	} else if err != nil {
		return nil, err
	}
	c.Store.MarkDocument(descriptor.Digest)
	if err := ration.Evidence(ctx, descriptor.Size); err != nil {
		return nil, err
	}
	data := make([]byte, descriptor.Size)
	_, err = io.ReadFull(blob, data)
	return data, err
}

func readWithoutFile(ctx context.Context, blob Blob) ([]byte, error) {
	data, err := io.ReadAll(blob)
	if err != nil {
		return nil, err
	}
	if err := blob.Verify(); err != nil {
		return nil, err
	}
	return data, ration.Evidence(ctx, int64(len(data)))
}
