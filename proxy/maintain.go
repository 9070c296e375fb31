package proxy

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/sealgate/sealgate/proxy/internal/evidence"
	"github.com/sealgate/sealgate/proxy/internal/names"
	"github.com/sealgate/sealgate/proxy/internal/store"
)

// Stored is an image in the local store. That it is there says nothing about its verdict.
type Stored struct {
	Repository string        `json:"repository"`
	Tag        string        `json:"tag,omitempty"`
	Digest     digest.Digest `json:"digest"`
	Imported   bool          `json:"imported"`
	Time       time.Time     `json:"time"`           // of the import, or when the upstream last confirmed the tag
	Size       int64         `json:"size,omitempty"` // of an imported image
}

// Inventory is what the local store holds.
type Inventory struct {
	Images       []Stored `json:"images"` // imported images, and cached tags
	CacheSize    int64    `json:"cacheSize"`
	ImportedSize int64    `json:"importedSize"`
}

func importedImage(receipt *store.Receipt) Stored {
	image := Stored{Repository: receipt.Repository, Tag: receipt.Tag, Digest: receipt.Digest, Imported: true, Time: receipt.Imported}
	for _, content := range receipt.Content {
		image.Size += content.Size
	}
	return image
}

// Inventory scans the local store.
func (p *Proxy) Inventory(ctx context.Context) (*Inventory, error) {
	receipts, receiptErr := p.store.Receipts(ctx)
	records, recordErr := p.store.Pulled(ctx)
	size, sizeErr := p.store.Measure(ctx)
	inventory, counted := &Inventory{Images: []Stored{}, CacheSize: size}, map[digest.Digest]bool{}
	for _, receipt := range receipts {
		inventory.Images = append(inventory.Images, importedImage(receipt))
		for _, content := range receipt.Content {
			if !counted[content.Digest] {
				counted[content.Digest] = true
				inventory.ImportedSize += content.Size
			}
		}
	}
	for _, record := range records {
		if !evidence.IsTag(record.Name) {
			inventory.Images = append(inventory.Images, Stored{Repository: record.Repository, Tag: record.Name, Digest: record.Items[0].Digest, Time: record.Checked})
		}
	}
	slices.SortStableFunc(inventory.Images, func(a, b Stored) int {
		return cmp.Or(strings.Compare(a.Repository, b.Repository), strings.Compare(a.Tag, b.Tag))
	})
	return inventory, errors.Join(receiptErr, recordErr, sizeErr)
}

// CheckStore hashes everything in the local store. It deletes damaged cache files, which are fetched
// again when needed, and lists them as repaired. Damage to an imported image, or to the
// only copy of a recalled manifest, is listed as broken.
func (p *Proxy) CheckStore(ctx context.Context, progress Progress) (repaired, broken []string, err error) {
	repaired, broken, err = p.store.Check(ctx, orNone(progress).Moved)
	if errors.Is(err, store.ErrBucketUnchecked) {
		err = fmt.Errorf("%w: %w", ErrUndecided, err)
	}
	return repaired, broken, err
}

// Prune evicts the least recently used content until the cache is within maxSize, and whatever has not
// been used for maxIdle if that is above zero. It keeps imported images, and returns the bytes freed.
func (p *Proxy) Prune(ctx context.Context, maxSize int64, maxIdle time.Duration) (int64, error) {
	p.keepRecalled(ctx)
	evicted, err := p.store.Evict(ctx, maxSize, maxIdle)
	_, swept, sweepErr := p.removeImported(ctx, func(*store.Receipt) bool { return false })
	return evicted + swept, errors.Join(err, sweepErr)
}

// RemoveImported removes the imported images that a repository, a tag, a digest, or a tag with a digest
// names. A running server stops serving them within verdictTTL.
func (p *Proxy) RemoveImported(ctx context.Context, image string) (removed []Stored, freed int64, err error) {
	p.keepRecalled(ctx)
	name, _ := names.Split(image)
	repository := name
	if resolved, _, err := p.current.Load().names.ParseImage(name); err == nil { // the upstream may be gone from the configuration
		repository = resolved
	}
	return p.removeImported(ctx, func(receipt *store.Receipt) bool {
		tag, pinned := ":"+receipt.Tag, "@"+receipt.Digest.String()
		spellings := []string{"", pinned}
		if receipt.Tag != "" {
			spellings = append(spellings, tag, tag+pinned)
		}
		return receipt.Repository == repository && slices.Contains(spellings, image[len(name):])
	})
}

// keepRecalled goes before tidying up, which must not make a recall forget what its index lists.
func (p *Proxy) keepRecalled(ctx context.Context) {
	g := p.current.Load().own
	g.Judge.GatherRecalled(ctx, g.Source())
}

func (p *Proxy) removeImported(ctx context.Context, match func(*store.Receipt) bool) (removed []Stored, freed int64, err error) {
	if !p.store.HasImports() { // or a full volume would have to find room for their folder
		return nil, 0, nil
	}
	importer, err := p.store.Importer()
	if err != nil {
		return nil, 0, err
	}
	defer importer.Close()
	receipts, freed, err := importer.Remove(ctx, match)
	for _, receipt := range receipts {
		removed = append(removed, importedImage(receipt))
	}
	return removed, freed, err
}
