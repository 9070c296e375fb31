// Package transfer moves many images at once: into an archive, out of one, or into the cache.
package transfer

import (
	"errors"
	"log/slog"

	"github.com/sealgate/sealgate/proxy/internal/archive"
	"github.com/sealgate/sealgate/proxy/internal/gate"
	"github.com/sealgate/sealgate/proxy/internal/names"
	"github.com/sealgate/sealgate/trust"
)

const (
	parallelImages = 4
	parallelBlobs  = 4
)

var (
	// ErrRefused ends a transfer in which the policy refused an image.
	ErrRefused = errors.New("an image was refused")
	// ErrUndecided ends a transfer for which something could not be fetched.
	ErrUndecided = errors.New("not everything could be fetched")
)

// Progress mirrors proxy.Progress.
type Progress interface {
	Decided(*trust.Decision)
	Planned(bytes int64)
	Moved(bytes int64)
}

// Summary mirrors proxy.Summary.
type Summary struct {
	Images, Skipped int
	Signatures      int
	Blobs           int
	Bytes           int64
	BaseBlobs       int
}

// Run is one transfer.
type Run struct {
	Gate     *gate.Gate
	Names    *names.Resolver
	Progress Progress
	Log      *slog.Logger
	Summary  Summary // of what has been done so far

	isFromUpstream bool // and not from an archive
}

// result is what became of one image.
type result struct {
	decision *trust.Decision
	image    *archive.Image // if the decision serves
}

func (r *Run) count(results []result) (images []*archive.Image) {
	for _, one := range results {
		if one.image == nil {
			r.Summary.Skipped++
			continue
		}
		r.Summary.Images++
		r.Summary.Signatures += one.image.Signatures()
		images = append(images, one.image)
		for _, child := range one.image.Withheld {
			r.Log.Warn("the layers of an entry are left out, as the policy refuses it", "image", one.image.String(), "entry", child)
		}
		for _, layer := range one.image.Foreign {
			r.Log.Warn("a foreign layer is left out; clients will ask its own URL for it",
				"image", one.image.String(), "layer", layer.Digest, "url", trust.Printable(layer.URLs[0]))
		}
	}
	return images
}

func (r *Run) plan(items []archive.Item) {
	var bytes int64
	for _, item := range items {
		bytes += item.Size
	}
	r.Summary.Blobs += len(items)
	r.Summary.Bytes += bytes
	r.Progress.Planned(bytes)
}

// failure returns ErrRefused if any image was refused, and otherwise ErrUndecided if any was undecided.
func failure(results []result) (err error) {
	for _, one := range results {
		switch {
		case one.decision.Serves():
		case one.decision.Outcome == trust.Refused:
			return ErrRefused
		default:
			err = ErrUndecided
		}
	}
	return err
}
