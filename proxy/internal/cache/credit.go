package cache

import (
	"context"
	"errors"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sealgate/sealgate/proxy/internal/store"
	"github.com/sealgate/sealgate/proxy/internal/upstream"
)

// Content is stored once for all repositories, and anyone can write a manifest that lists a digest. So a repository
// gets a stored blob only if its own upstream has sent those bytes, there or in another repository, and then says that
// this repository has them. A registry's mere word would draw out what another registry keeps private.

// errNoCredit means that the stored copy is not this repository's to serve, so the upstream has to send its own.
var errNoCredit = errors.New("this upstream has not sent the blob")

// checkCredit returns nil if the repository may be served the stored copy of a blob.
func (c *Cache) checkCredit(ctx context.Context, repository string, blob ocispec.Descriptor) error {
	if c.Store.InRepository(ctx, repository, blob.Digest) {
		return nil
	}
	if _, err := c.onlineRemote(repository); err != nil {
		return err
	}
	if !c.Store.SentBy(ctx, repository, blob.Digest) {
		return errNoCredit
	}
	stat, err := c.StatBlob(ctx, repository, blob.Digest)
	if err != nil {
		return err
	}
	if !stat.IsBlob { // it may be a sign-on page, and a manifest can give any size
		return errNoCredit
	}
	c.Store.Link(ctx, store.Link{Repository: repository, From: blob.Digest, Relation: store.InRepository})
	return nil
}

// Confirm returns nil if the repository has the blob, or its upstream says so. It gives no bytes.
func (c *Cache) Confirm(ctx context.Context, repository string, blob ocispec.Descriptor) error {
	err := c.checkCredit(ctx, repository, blob)
	if errors.Is(err, errNoCredit) {
		_, err = c.StatBlob(ctx, repository, blob.Digest)
	}
	return err
}

// StatBlob asks the upstream about a blob.
func (c *Cache) StatBlob(ctx context.Context, repository string, d digest.Digest) (upstream.Stat, error) {
	remote, err := c.onlineRemote(repository)
	if err != nil {
		return upstream.Stat{}, err
	}
	stat := func(ctx context.Context) (upstream.Stat, error) { return remote.StatBlob(ctx, remote.Path, d) }
	return c.stats.Start(ctx, c.Login, blobKey{repository: repository, digest: d}, stat).Wait(ctx)
}

// StoredSize returns the size of a blob that the repository has credit for, or else [upstream.UnknownSize].
func (c *Cache) StoredSize(ctx context.Context, repository string, d digest.Digest) int64 {
	size, stored := c.Store.BlobSize(d)
	if !stored {
		return upstream.UnknownSize
	}
	if c.Store.InRepository(ctx, repository, d) || c.Store.SentBy(ctx, repository, d) {
		return size
	}
	return upstream.UnknownSize
}
