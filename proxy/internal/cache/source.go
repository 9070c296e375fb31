package cache

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sealgate/sealgate/proxy/internal/store"
	"github.com/sealgate/sealgate/proxy/internal/upstream"
	"github.com/sealgate/sealgate/signatures"
)

// Manifest implements [signatures.Source].
func (v *View) Manifest(ctx context.Context, repository, reference string) (*signatures.Manifest, error) {
	c, key := v.cache, store.Key{Repository: repository, Kind: store.KindTag, Name: reference}
	if digest.Digest(reference).Validate() == nil {
		key.Kind = store.KindManifest
	}
	e, err := v.lookup(ctx, key, func(ctx context.Context, remote *Remote, path string, known *entry) (*entry, error) {
		e, started := &entry{}, time.Now()
		if known != nil && !known.Absent {
			unchanged, err := remote.Unchanged(ctx, path, reference, known.Items[0].Digest)
			if err != nil {
				return nil, err
			}
			if unchanged {
				e.Items, e.content = known.Items, known.content
			}
		}
		if e.Items == nil {
			m, err := remote.Manifest(ctx, path, reference, v.Evidence && key.Kind == store.KindTag)
			if err != nil {
				return nil, err
			}
			c.keep(ctx, e, m.Descriptor(), m.Raw)
		}
		if key.Kind == store.KindTag { // the same answer shows that the repository has this digest
			byDigest := store.Key{Repository: repository, Kind: store.KindManifest, Name: e.Items[0].Digest.String()}
			c.Store.PutRecord(ctx, store.Record{Key: byDigest, Checked: started, Items: e.Items})
		}
		return e, nil
	})
	if err != nil {
		return nil, err
	}
	return signatures.ParseManifest(e.content[0], e.Items[0].Digest.Algorithm())
}

// Referrers implements [signatures.Source].
func (v *View) Referrers(ctx context.Context, repository string, subject digest.Digest) ([]ocispec.Descriptor, error) {
	key := store.Key{Repository: repository, Kind: store.KindReferrers, Name: subject.String()}
	e, err := v.lookup(ctx, key, func(ctx context.Context, remote *Remote, path string, _ *entry) (*entry, error) {
		listed, err := remote.Referrers(ctx, path, subject)
		if err != nil && len(listed) == 0 {
			return nil, err
		}
		return &entry{Record: store.Record{Items: listed}}, err
	})
	if e == nil {
		return nil, emptyIfMissing(err)
	}
	return e.Items, err
}

// Detached implements [signatures.Source].
func (v *View) Detached(ctx context.Context, repository string, subject digest.Digest, place signatures.Place) ([][]byte, error) {
	key, read := store.Key{Repository: repository, Kind: store.KindExtension, Name: subject.String()}, (*Remote).ExtensionSignatures
	if place == signatures.Lookaside {
		key.Kind, read = store.KindLookaside, (*Remote).LookasideSignatures
	}
	e, err := v.lookup(ctx, key, func(ctx context.Context, remote *Remote, path string, _ *entry) (*entry, error) {
		found, err := read(remote, ctx, path, subject)
		if err != nil && len(found) == 0 {
			return nil, err
		}
		e := &entry{}
		for _, data := range found {
			v.cache.keep(ctx, e, DetachedDescriptor(data), data)
		}
		return e, err
	})
	if e == nil {
		return nil, emptyIfMissing(err)
	}
	return e.content, err
}

// DetachedDescriptor describes a detached signature.
func DetachedDescriptor(data []byte) ocispec.Descriptor {
	return ocispec.Descriptor{MediaType: signatures.MediaTypeDetached, Digest: digest.FromBytes(data), Size: int64(len(data))}
}

func emptyIfMissing(err error) error {
	if errors.Is(err, signatures.ErrNotFound) {
		return nil
	}
	return err
}

// Blob implements [signatures.Source].
func (v *View) Blob(ctx context.Context, repository string, blob ocispec.Descriptor) ([]byte, error) {
	c := v.cache
	if blob.Digest.Validate() != nil || blob.Size < 0 || blob.Size > signatures.MaxAttestationSize {
		return nil, fmt.Errorf("%w: its descriptor has an invalid digest or size", signatures.ErrUnusable)
	}
	if data, ok := c.Store.Document(ctx, blob); ok {
		return data, nil
	}
	remote, path, err := c.Remote(repository)
	switch {
	case err != nil:
		return nil, err
	case remote.Offline:
		return nil, ErrOffline
	case v.mode == StoredOnly:
		return nil, signatures.ErrNotFound
	}
	return c.documents.Start(blobKey{repository, blob.Digest, blob.Size}, func(ctx context.Context) ([]byte, error) {
		body, err := remote.OpenBlob(ctx, path, blob, 0)
		if errors.Is(err, upstream.ErrWrongContent) {
			return nil, fmt.Errorf("%w: %w", signatures.ErrUnusable, err)
		} else if err != nil {
			return nil, err
		}
		defer body.Close()
		data := make([]byte, blob.Size)
		if _, err := io.ReadFull(body, data); err != nil {
			return nil, fmt.Errorf("reading blob %s: %w", blob.Digest, err)
		}
		if blob.Digest.Algorithm().FromBytes(data) != blob.Digest {
			return nil, fmt.Errorf("%s sent a blob that does not match the digest %s", remote.Name, blob.Digest)
		}
		c.Store.PutDocument(ctx, blob.Digest, data)
		c.Store.Link(ctx, store.Link{Repository: repository, From: blob.Digest, Relation: store.Held})
		return data, nil
	}).Wait(ctx)
}

// Tags returns a repository's tags, sorted. Offline, they are the ones that the store can serve.
func (v *View) Tags(ctx context.Context, repository string) ([]string, error) {
	key := store.Key{Repository: repository, Kind: store.KindTagList}
	e, err := v.lookup(ctx, key, func(ctx context.Context, remote *Remote, path string, _ *entry) (*entry, error) {
		tags, err := remote.Tags(ctx, path)
		if err != nil {
			return nil, err
		}
		return &entry{Record: store.Record{Tags: tags}}, nil
	})
	var tags []string
	if remote, _, _ := v.cache.Remote(repository); remote != nil && remote.Offline {
		if tags, err = v.cache.Store.Tags(ctx, repository); err == nil && len(tags) == 0 {
			err = ErrOffline
		}
	} else if err == nil {
		tags = slices.Clone(e.Tags)
	}
	slices.Sort(tags)
	return slices.Compact(tags), err
}
