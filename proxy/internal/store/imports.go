package store

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path"
	"slices"
	"time"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"
	"golang.org/x/sys/unix"
)

// Pin lists everything that one imported image put in the store, so that it can be removed again.
type Pin struct {
	Repository string               `json:"repository"`
	Tag        string               `json:"tag,omitempty"`
	Digest     digest.Digest        `json:"digest"`
	Imported   time.Time            `json:"imported"`
	Content    []ocispec.Descriptor `json:"content"`
	Links      []Link               `json:"links"`
	Records    []Record             `json:"records"` // in the order of writing: the image's own come last
}

func (p *Pin) name() string { return path.Join("pins", hashed(p.Repository, p.Tag, p.Digest.String())) }

// Importer changes the imported area. There is one at a time for a folder; readers need no lock.
type Importer struct {
	store *Store
	held  *os.File
}

// Importer waits for any other importer to finish.
func (s *Store) Importer() (*Importer, error) {
	if err := os.MkdirAll(s.imported.root, 0o750); err != nil {
		return nil, err
	}
	held, err := lock(s.imported.root, unix.LOCK_EX)
	return &Importer{s, held}, err
}

// Close lets the next importer begin.
func (i *Importer) Close() error { return i.held.Close() }

// Put adds content if it has the descriptor's size and digest. Nothing is served until Commit.
func (i *Importer) Put(blob ocispec.Descriptor, content io.Reader) error {
	file, err := i.store.folder.temp()
	if err != nil {
		return err
	}
	defer os.Remove(file.Name())
	defer file.Close()
	verifier := blob.Digest.Verifier()
	n, err := io.CopyBuffer(io.MultiWriter(file, verifier), io.LimitReader(content, blob.Size+1), make([]byte, min(blob.Size+1, 1<<20)))
	if err != nil {
		return err
	}
	if n != blob.Size || !verifier.Verified() {
		return fmt.Errorf("blob %s: %w", blob.Digest, ErrDamaged)
	}
	return i.store.imported.commit(file, contentName(blob.Digest), n)
}

// Adopt keeps a blob that the store already has for good. It returns fs.ErrNotExist if there is none.
func (i *Importer) Adopt(ctx context.Context, blob ocispec.Descriptor) error {
	file, err := i.store.OpenBlob(ctx, blob.Digest)
	if err != nil {
		return err
	}
	defer file.Close()
	if file.Name() == i.store.imported.path(contentName(blob.Digest)) && file.Size == blob.Size {
		return nil
	}
	return i.Put(blob, file)
}

// Commit makes an image visible. Its content is in place, and its own records are written last, so it
// appears whole or not at all.
func (i *Importer) Commit(ctx context.Context, pin *Pin) error {
	area := i.store.imported
	if err := writeJSON(ctx, area, pin.name(), pin); err != nil {
		return err
	}
	for _, l := range pin.Links {
		if err := area.link(ctx, l.set(), l.member()); err != nil {
			return err
		}
	}
	for _, record := range pin.Records {
		if err := writeJSON(ctx, area, record.name(), combine(readRecord(ctx, area, record.name()), record)); err != nil {
			return err
		}
	}
	return nil
}

func writeJSON[T any](ctx context.Context, t tier, name string, value T) error {
	data, err := json.Marshal(value)
	if err != nil {
		return err
	}
	return writeAll(ctx, t, name, data)
}

// combine lets a later import move a tag, and add to a list of signatures.
func combine(earlier *Record, later Record) Record {
	if earlier != nil && later.Kind != KindTag && later.Kind != KindManifest {
		later.Items = slices.Clone(later.Items)
		for _, item := range earlier.Items {
			if !slices.ContainsFunc(later.Items, func(d ocispec.Descriptor) bool { return d.Digest == item.Digest }) {
				later.Items = append(later.Items, item)
			}
		}
	}
	return later
}

// Pins returns the imported images, the earliest first.
func (s *Store) Pins(ctx context.Context) (pins []*Pin, err error) {
	walkErr := s.imported.walk(ctx, "pins", func(name string) {
		pin := &Pin{}
		data, readErr := os.ReadFile(s.imported.path(name))
		if readErr != nil || json.Unmarshal(data, pin) != nil || pin.name() != name ||
			slices.ContainsFunc(pin.Content, func(d ocispec.Descriptor) bool { return d.Digest.Validate() != nil }) {
			err = errors.Join(err, fmt.Errorf("%s is damaged; delete it and import that image again", s.imported.path(name)))
			return
		}
		pins = append(pins, pin)
	})
	slices.SortFunc(pins, func(a, b *Pin) int { return a.Imported.Compare(b.Imported) })
	return pins, cmp.Or(walkErr, err)
}

// Remove deletes the imported images that match, and whatever no image needs, such as what a killed
// import left. It returns the images and the bytes removed.
func (i *Importer) Remove(ctx context.Context, match func(*Pin) bool) (removed []*Pin, freed int64, err error) {
	area := i.store.imported
	pins, err := i.store.Pins(ctx)
	if err != nil { // what a damaged pin needs is unknown, so nothing can be deleted
		return nil, 0, err
	}
	needed, records := map[string]bool{}, map[string]*Record{}
	for _, pin := range pins {
		if match(pin) {
			removed = append(removed, pin)
			continue
		}
		needed[pin.name()] = true
		for _, content := range pin.Content {
			needed[contentName(content.Digest)] = true
		}
		for _, l := range pin.Links {
			needed[linkName(l.set(), l.member())] = true
		}
		for _, record := range pin.Records {
			combined := combine(records[record.name()], record)
			needed[record.name()], records[record.name()] = true, &combined
		}
	}
	// A record that a removed image wrote last goes back to what the others wrote.
	for _, pin := range removed {
		for _, record := range pin.Records {
			if remaining := records[record.name()]; remaining != nil {
				err = errors.Join(err, writeJSON(ctx, area, record.name(), remaining))
			}
		}
	}
	for _, folder := range []string{"records", "links", "pins", "content"} { // an image disappears before its content does
		walkErr := area.walk(ctx, folder, func(name string) {
			if info, statErr := os.Lstat(area.path(name)); statErr == nil && !needed[name] {
				freed += info.Size()
				err = errors.Join(err, area.remove(ctx, name))
			}
		})
		if err = errors.Join(err, walkErr); err != nil {
			break
		}
	}
	return removed, freed, err
}
