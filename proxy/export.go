package proxy

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"golang.org/x/sync/errgroup"

	"github.com/sealgate/sealgate/proxy/internal/archive"
	"github.com/sealgate/sealgate/proxy/internal/cache"
)

const parallelBlobs = 4

// ExportOptions say what to export and where to.
type ExportOptions struct {
	Selection
	Output   string // a tar file, or a folder if it is one or ends with a slash
	Since    string // an earlier archive, whose blobs are left out
	Progress Progress
}

// Export writes admitted images, with every signature and attestation of theirs and their children's, as
// an OCI image layout. The same content gives the same bytes. Blobs pass through the cache, so an export
// that was interrupted does not download them again.
func (p *Proxy) Export(ctx context.Context, options ExportOptions) (summary Summary, err error) {
	g, progress := p.current.Load(), orNone(options.Progress)
	var since *archive.Reader
	if options.Since != "" {
		if sameFile(options.Since, options.Output) {
			return summary, errors.New("the output would replace the earlier archive that it builds on")
		}
		if since, err = archive.Open(options.Since); err != nil {
			return summary, err
		}
		defer since.Close()
	}
	out, err := archive.Create(options.Output)
	if err != nil {
		return summary, err
	}
	defer out.Abandon()
	parcels, err := g.gather(ctx, options.Selection, true, progress, &summary)
	if err != nil {
		return summary, err
	}
	if len(parcels) == 0 {
		return summary, fmt.Errorf("%w, and none is left to export", ErrRefused)
	}
	plan, err := archive.NewPlan(parcels, since)
	if err != nil {
		return summary, err
	}
	summary.BaseBlobs = plan.Left
	summary.plan(plan.Items, progress)

	ahead := g.openAhead(ctx, plan.Items)
	defer ahead.close()
	return summary, out.Write(plan, func(to *os.File, i int) error {
		if item := plan.Items[i]; item.Data != nil {
			progress.Moved(item.Size)
			_, err := to.Write(item.Data)
			return err
		}
		blob, err := ahead.take(i)
		if err != nil {
			return fetchError(plan.Items[i], err)
		}
		return copyBlob(ctx, to, blob, plan.Items[i], progress)
	})
}

func sameFile(a, b string) bool {
	infoA, errA := os.Stat(a)
	infoB, errB := os.Stat(b)
	return errA == nil && errB == nil && os.SameFile(infoA, infoB)
}

func fetchError(item archive.Item, err error) error {
	return fmt.Errorf("%w: blob %s of %s: %w", ErrUndecided, item.Digest, item.Repository, err)
}

// copyBlob copies and closes a blob, and returns nil only if its digest holds.
func copyBlob(ctx context.Context, to io.Writer, blob cache.Blob, item archive.Item, progress Progress) error {
	defer blob.Close()
	content := &watchedBlob{Blob: blob}
	var from io.Reader = content
	if file := blob.Stored(); file != nil {
		from = file // the kernel copies it
	} else {
		to = struct{ io.Writer }{to} // so that the buffer below is used
	}
	buffer := make([]byte, min(item.Size+1, 256<<10))
	for left := item.Size; left > 0; {
		n, err := io.CopyBuffer(to, io.LimitReader(from, min(left, 16<<20)), buffer)
		if content.err != nil {
			return fetchError(item, content.err)
		} else if err == nil && n == 0 {
			err = io.ErrUnexpectedEOF
		}
		if err = errors.Join(err, ctx.Err()); err != nil {
			return err
		}
		left -= n
		progress.Moved(n)
	}
	if err := blob.Verify(); err != nil {
		return fetchError(item, err)
	}
	return nil
}

// lookahead keeps a few blobs downloading, or being hashed, while the one before them is written.
type lookahead struct {
	open    func(int) (cache.Blob, error)
	waiting []int // items not yet opened
	opened  map[int]chan openedBlob
}

type openedBlob struct {
	blob cache.Blob
	err  error
}

func (g *generation) openAhead(ctx context.Context, items []archive.Item) *lookahead {
	l := &lookahead{opened: map[int]chan openedBlob{}, open: func(i int) (cache.Blob, error) {
		return g.cache.OpenBlob(ctx, items[i].Repository, items[i].Descriptor)
	}}
	for i, item := range items {
		if item.Data == nil {
			l.waiting = append(l.waiting, i)
		}
	}
	return l
}

func (l *lookahead) take(item int) (cache.Blob, error) {
	for ; len(l.waiting) > 0 && len(l.opened) < parallelBlobs; l.waiting = l.waiting[1:] {
		next, result := l.waiting[0], make(chan openedBlob, 1)
		l.opened[next] = result
		go func() {
			blob, err := l.open(next)
			result <- openedBlob{blob, err}
		}()
	}
	result := <-l.opened[item]
	delete(l.opened, item)
	return result.blob, result.err
}

func (l *lookahead) close() {
	for _, pending := range l.opened {
		if result := <-pending; result.err == nil {
			result.blob.Close()
		}
	}
}

// Prefetch puts admitted images, with their signatures, in the cache. A refused image does not keep the
// others out.
func (p *Proxy) Prefetch(ctx context.Context, selection Selection, progress Progress) (summary Summary, err error) {
	g := p.current.Load()
	progress = orNone(progress)
	parcels, verdicts := g.gather(ctx, selection, false, progress, &summary)
	var items []archive.Item
	for _, parcel := range parcels {
		items = append(items, archive.Distinct(parcel.Items())...)
		for _, child := range parcel.Manifests[1:] {
			g.admit(ctx, parcel.Repository, child.Digest.String()) // leaves the hints from its blobs to it
		}
	}
	summary.plan(items, progress)
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(parallelBlobs)
	for _, item := range items {
		group.Go(func() error {
			if item.Data != nil {
				progress.Moved(item.Size)
				return nil
			}
			blob, err := g.cache.OpenBlob(ctx, item.Repository, item.Descriptor)
			if err != nil {
				return fetchError(item, err)
			}
			if blob.Stored() != nil {
				progress.Moved(item.Size)
				return blob.Close()
			}
			return copyBlob(ctx, io.Discard, blob, item, progress)
		})
	}
	if _, limit := p.store.Size(); summary.Bytes > limit {
		p.log.Warn("these images are larger than cache.maxSize, so not all of them will stay cached")
	}
	return summary, errors.Join(verdicts, group.Wait())
}
