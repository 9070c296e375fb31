package cache

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/sealgate/sealgate/proxy/internal/upstream"
)

const (
	stallLimit   = 30 * time.Second // with no byte from an open body
	futileCuts   = 3                // in a row, with no byte between them
	resumptionAt = 50 * time.Millisecond
)

type opener func(ctx context.Context, offset int64) (io.ReadCloser, error)

// resuming reads a blob from offset to size, and asks again for the rest whenever the body is cut or stalls.
type resuming struct {
	ctx          context.Context
	open         opener
	offset, size int64

	body    io.ReadCloser
	cancel  context.CancelCauseFunc
	watch   *time.Timer
	started bool
	futile  int
}

func (r *resuming) Read(p []byte) (int, error) {
	for {
		n, err := r.readOnce(p)
		if n > 0 || err == nil {
			r.futile = 0
			return n, nil
		}
		// A first request that fails is the answer. Only a download that had begun is worth saving.
		if r.futile++; errors.Is(err, io.EOF) && r.offset == r.size || !r.started || r.futile > futileCuts ||
			!upstream.IsOutage(err) || errors.Is(err, upstream.ErrWrongContent) {
			return 0, err
		}
		select {
		case <-time.After(resumptionAt << r.futile):
		case <-r.ctx.Done():
			return 0, context.Cause(r.ctx)
		}
	}
}

func (r *resuming) readOnce(p []byte) (int, error) {
	if r.offset == r.size {
		return 0, r.end()
	}
	if r.body == nil {
		ctx, cancel := context.WithCancelCause(r.ctx)
		body, err := r.open(ctx, r.offset)
		if err != nil {
			cancel(nil)
			return 0, err
		}
		r.body, r.cancel, r.started = body, cancel, true
		r.watch = time.AfterFunc(stallLimit, func() { cancel(fmt.Errorf("the download stalled for %s: %w", stallLimit, context.DeadlineExceeded)) })
	}
	r.watch.Reset(stallLimit)
	n, err := r.body.Read(p[:min(int64(len(p)), r.size-r.offset)])
	r.watch.Stop()
	r.offset += int64(n)
	if err != nil {
		r.Close()
		if errors.Is(err, io.EOF) && r.offset < r.size {
			err = io.ErrUnexpectedEOF
		}
	}
	return n, err
}

// end returns io.EOF unless the body goes on past the size in the descriptor.
func (r *resuming) end() error {
	if r.body == nil {
		return io.EOF
	}
	defer r.Close()
	r.watch.Reset(stallLimit)
	if n, _ := r.body.Read(make([]byte, 1)); n > 0 {
		return fmt.Errorf("%w: the blob is longer than the %d bytes that its manifest says", upstream.ErrWrongContent, r.size)
	}
	return io.EOF
}

func (r *resuming) Close() {
	if r.body != nil {
		r.watch.Stop()
		r.body.Close()
		r.cancel(nil)
		r.body = nil
	}
}
