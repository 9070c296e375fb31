package cache

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"io"
	"strings"
	"testing"
	"testing/synctest"

	"pgregory.net/rapid"

	"github.com/sealgate/sealgate/proxy/internal/upstream"
)

func TestAnyCutsGiveTheWholeBlob(t *testing.T) {
	if seed := flag.Lookup("rapid.seed").Value; seed.String() == "0" {
		_ = seed.Set("1")
	}
	rapid.Check(t, func(t *rapid.T) {
		data := rapid.SliceOf(rapid.Byte()).Draw(t, "data")
		rapid.SyncTest(t, func(t *rapid.T) {
			got, err := io.ReadAll(&resuming{ctx: context.Background(), size: int64(len(data)), open: func(_ context.Context, offset int64) (io.ReadCloser, error) {
				return io.NopCloser(io.LimitReader(bytes.NewReader(data[offset:]), rapid.Int64Range(1, 9).Draw(t, "cut"))), nil
			}})
			if err != nil || !bytes.Equal(got, data) {
				t.Fatalf("got %v, %v", got, err)
			}
		})
	})
}

type stalledBody struct{ ctx context.Context }

func (s stalledBody) Read([]byte) (int, error) {
	<-s.ctx.Done()
	return 0, context.Cause(s.ctx)
}

func TestHopelessDownloadsEnd(t *testing.T) {
	for name, c := range map[string]struct {
		body func(context.Context) (io.Reader, error)
		want error
	}{
		"stalled body": {func(ctx context.Context) (io.Reader, error) { return stalledBody{ctx}, nil }, context.DeadlineExceeded},
		"stalled request": {func(ctx context.Context) (io.Reader, error) {
			_, err := stalledBody{ctx}.Read(nil)
			return nil, err
		}, context.DeadlineExceeded},
		"closed connection": {func(context.Context) (io.Reader, error) { return nil, io.EOF }, io.ErrUnexpectedEOF},
		"empty body":        {func(context.Context) (io.Reader, error) { return strings.NewReader(""), nil }, io.ErrUnexpectedEOF},
		"long body":         {func(context.Context) (io.Reader, error) { return strings.NewReader("12345"), nil }, upstream.ErrWrongContent},
	} {
		synctest.Test(t, func(t *testing.T) {
			_, err := io.ReadAll(&resuming{ctx: t.Context(), size: 4, open: func(ctx context.Context, _ int64) (io.ReadCloser, error) {
				body, err := c.body(ctx)
				return io.NopCloser(body), err
			}})
			if !errors.Is(err, c.want) {
				t.Errorf("%s: got %v, want %v", name, err, c.want)
			}
		})
	}
}
