package push

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"sync"

	"golang.org/x/sync/semaphore"

	"github.com/sealgate/sealgate/proxy/internal/ration"
	"github.com/sealgate/sealgate/proxy/internal/upstream"
	"github.com/sealgate/sealgate/signatures"
)

const (
	// heldBodySize is how large a blob's part may be to be kept in memory, so that it can be sent again.
	heldBodySize = 1 << 20
	// bodyMemory is for all held parts together, and as much again for all large manifests.
	bodyMemory = 32 << 20
	// repositoryMemory is one repository's share for large manifests, so that a slow one holds up no other.
	repositoryMemory = bodyMemory / 4
)

var (
	// ErrBody means that a client did not send all that it announced.
	ErrBody = errors.New("the body did not arrive")
	// ErrTooLarge is a manifest over [signatures.MaxManifestSize].
	ErrTooLarge = errors.New("the manifest is over the limit of 4 MiB")
	// ErrBusy means that a repository's share of the memory is taken.
	ErrBusy = errors.New("the manifests that wait for this repository are at the limit of 8 MiB; try again")
)

// budget bounds the bodies that are in memory.
type budget struct {
	parts, manifests *semaphore.Weighted

	mu     sync.Mutex
	shares map[string]int64 // by repository
}

func newBudget() *budget {
	return &budget{parts: semaphore.NewWeighted(bodyMemory), manifests: semaphore.NewWeighted(bodyMemory), shares: map[string]int64{}}
}

// hold reads a small part of a blob whole, so that it can follow a redirect. Any other is streamed.
func (b *budget) hold(body io.Reader, size int64) (_ upstream.Body, release func(), _ error) {
	if size < 0 || size > heldBodySize || !b.parts.TryAcquire(size) {
		return upstream.Body{Stream: body, Size: size}, func() {}, nil
	}
	whole := make([]byte, size)
	if _, err := io.ReadFull(body, whole); err != nil {
		b.parts.Release(size)
		return upstream.Body{}, nil, fmt.Errorf("%w: %w", ErrBody, err)
	}
	return upstream.Body{Whole: whole}, func() { b.parts.Release(size) }, nil
}

// readManifest waits for room only if the manifest turns out to be a large one.
func (b *budget) readManifest(ctx context.Context, repository string, body io.Reader) (raw []byte, release func(), _ error) {
	var whole bytes.Buffer
	if _, err := whole.ReadFrom(io.LimitReader(body, ration.Free)); err != nil {
		return nil, nil, fmt.Errorf("%w: %w", ErrBody, err)
	}
	if whole.Len() < ration.Free {
		return whole.Bytes(), func() {}, nil
	}
	if b.manifests.Acquire(ctx, signatures.MaxManifestSize) != nil {
		return nil, nil, context.Cause(ctx)
	}
	_, err := whole.ReadFrom(io.LimitReader(body, signatures.MaxManifestSize+1-ration.Free))
	size := int64(whole.Len())
	switch {
	case err != nil:
		err = fmt.Errorf("%w: %w", ErrBody, err)
	case size > signatures.MaxManifestSize:
		err = ErrTooLarge
	case !b.addToShare(repository, size):
		err = ErrBusy
	}
	if err != nil {
		b.manifests.Release(signatures.MaxManifestSize)
		return nil, nil, err
	}
	b.manifests.Release(signatures.MaxManifestSize - size)
	return whole.Bytes(), func() {
		b.addToShare(repository, -size)
		b.manifests.Release(size)
	}, nil
}

func (b *budget) addToShare(repository string, size int64) (fits bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	switch share := b.shares[repository] + size; {
	case share > repositoryMemory:
		return false
	case share == 0:
		delete(b.shares, repository)
	default:
		b.shares[repository] = share
	}
	return true
}
