package proxy

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/sealgate/sealgate/proxy/internal/archive"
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

func storedPin(pin *store.Pin) Stored {
	image := Stored{Repository: pin.Repository, Tag: pin.Tag, Digest: pin.Digest, Imported: true, Time: pin.Imported}
	for _, content := range pin.Content {
		image.Size += content.Size
	}
	return image
}

// Inventory scans the local store.
func (p *Proxy) Inventory(ctx context.Context) (*Inventory, error) {
	pins, pinErr := p.store.Pins(ctx)
	records, recordErr := p.store.Pulled(ctx)
	size, sizeErr := p.store.Measure(ctx)
	inventory, counted := &Inventory{Images: []Stored{}, CacheSize: size}, map[digest.Digest]bool{}
	for _, pin := range pins {
		inventory.Images = append(inventory.Images, storedPin(pin))
		for _, content := range pin.Content {
			if !counted[content.Digest] {
				counted[content.Digest] = true
				inventory.ImportedSize += content.Size
			}
		}
	}
	for _, record := range records {
		if !archive.IsEvidenceTag(record.Name) {
			inventory.Images = append(inventory.Images, Stored{Repository: record.Repository, Tag: record.Name, Digest: record.Items[0].Digest, Time: record.Checked})
		}
	}
	slices.SortStableFunc(inventory.Images, func(a, b Stored) int {
		return cmp.Or(strings.Compare(a.Repository, b.Repository), strings.Compare(a.Tag, b.Tag))
	})
	return inventory, errors.Join(pinErr, recordErr, sizeErr)
}

// CheckStore hashes everything in the local store. It deletes damaged cache files, which are fetched
// again when needed, and lists them as repaired. Damage to an imported image is listed as broken.
func (p *Proxy) CheckStore(ctx context.Context, progress Progress) (repaired, broken []string, err error) {
	return p.store.Check(ctx, orNone(progress).Moved)
}

// Prune evicts the least recently used content until the cache is within maxSize, and whatever has not
// been used for maxIdle if that is above zero. It keeps imported images, and returns the bytes freed.
func (p *Proxy) Prune(ctx context.Context, maxSize int64, maxIdle time.Duration) (int64, error) {
	evicted, err := p.store.Evict(ctx, maxSize, maxIdle)
	_, swept, sweepErr := p.removeImported(ctx, func(*store.Pin) bool { return false })
	return evicted + swept, errors.Join(err, sweepErr)
}

// RemoveImported removes the imported images that a repository, tag or digest names. A running server
// stops serving them within verdictTTL.
func (p *Proxy) RemoveImported(ctx context.Context, image string) (removed []Stored, freed int64, err error) {
	name, reference := splitImage(image)
	if repository, _, err := p.current.Load().names.parseImage(image); err == nil { // the upstream may be gone from the configuration
		name = repository
	}
	return p.removeImported(ctx, func(pin *store.Pin) bool {
		if reference == "" {
			return pin.Repository == name && !strings.HasSuffix(image, ":")
		}
		return pin.Repository == name && (reference == pin.Tag || reference == pin.Digest.String())
	})
}

func (p *Proxy) removeImported(ctx context.Context, match func(*store.Pin) bool) (removed []Stored, freed int64, err error) {
	importer, err := p.store.Importer()
	if err != nil {
		return nil, 0, err
	}
	defer importer.Close()
	pins, freed, err := importer.Remove(ctx, match)
	for _, pin := range pins {
		removed = append(removed, storedPin(pin))
	}
	return removed, freed, err
}
