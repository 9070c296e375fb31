package push

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"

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
)

var (
	// ErrBody means that a client did not send all that it announced.
	ErrBody = errors.New("the body did not arrive")
	// ErrTooLarge is a manifest over [signatures.MaxManifestSize].
	ErrTooLarge = errors.New("the manifest is over the limit of 4 MiB")
)

// budget bounds the bodies that are in memory.
type budget struct{ parts, manifests *semaphore.Weighted }

func newBudget() *budget {
	return &budget{parts: semaphore.NewWeighted(bodyMemory), manifests: semaphore.NewWeighted(bodyMemory)}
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
func (b *budget) readManifest(ctx context.Context, body io.Reader) (raw []byte, release func(), _ error) {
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
	release = func() { b.manifests.Release(signatures.MaxManifestSize) }
	switch _, err := whole.ReadFrom(io.LimitReader(body, signatures.MaxManifestSize+1-ration.Free)); {
	case err != nil:
		release()
		return nil, nil, fmt.Errorf("%w: %w", ErrBody, err)
	case whole.Len() > signatures.MaxManifestSize:
		release()
		return nil, nil, ErrTooLarge
	}
	return whole.Bytes(), release, nil
}
