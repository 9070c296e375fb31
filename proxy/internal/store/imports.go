package store

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"

	ocispec "github.com/opencontainers/image-spec/specs-go/v1"
	"golang.org/x/sys/unix"
)

// Importer changes the imported area. There is one at a time for a folder; readers need no lock.
type Importer struct {
	store *Store
	lock  *os.File
}

// HasImports reports whether anything has ever been imported.
func (s *Store) HasImports() bool {
	_, err := os.Lstat(s.imported.root)
	return !errors.Is(err, fs.ErrNotExist)
}

// Importer waits for any other importer to finish.
func (s *Store) Importer() (*Importer, error) {
	if err := os.MkdirAll(s.imported.root, 0o750); err != nil {
		return nil, err
	}
	file, err := lock(s.imported.root, unix.LOCK_EX)
	return &Importer{store: s, lock: file}, err
}

// Close lets the next importer begin.
func (i *Importer) Close() error { return i.lock.Close() }

// Put adds content if it has the descriptor's size and digest. Nothing is served until Commit.
func (i *Importer) Put(ctx context.Context, blob ocispec.Descriptor, content io.Reader) error {
	i.store.makeRoom(ctx, blob.Size)
	file, err := i.store.folder.temp()
	if err != nil {
		return err
	}
	defer os.Remove(file.Name())
	defer file.Close()
	verifier := blob.Digest.Verifier()
	buffer := make([]byte, min(blob.Size, 1<<20)+1)
	n, err := io.CopyBuffer(io.MultiWriter(file, verifier), io.LimitReader(content, blob.Size+1), buffer)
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
	return i.Put(ctx, blob, file)
}

// Commit makes an image visible, beside all that earlier imports of it brought, and has it on the disk. Its own records
// come after its parts, so it appears whole or not at all. The receipt comes last: without that, a sweep undoes the
// rest. Undo takes the receipt back, also after an error.
func (i *Importer) Commit(ctx context.Context, brought *Receipt) (undo func() error, _ error) {
	area, whole := i.store.imported, *brought
	earlier, err := i.store.readReceipt(brought.name())
	undo = func() error { return writeJSON(context.WithoutCancel(ctx), area, earlier.name(), earlier) }
	if err != nil { // there is none, or a damaged one that this replaces
		earlier = &Receipt{Complete: errors.Is(err, fs.ErrNotExist)}
		undo = func() error { return area.remove(ctx, brought.name()) }
	}
	whole.include(earlier)
	whole.Complete = earlier.Complete
	return undo, i.store.withRoom(ctx, func() error { return i.write(ctx, &whole) })
}

func (i *Importer) write(ctx context.Context, receipt *Receipt) error {
	area := i.store.imported
	for _, l := range receipt.Links {
		if err := area.link(ctx, l.set(), l.member()); err != nil {
			return err
		}
	}
	own := Key{Repository: receipt.Repository, Kind: KindManifest, Name: receipt.Digest.String()}
	for _, record := range receipt.Records {
		if record.Key == own {
			if err := area.flush(); err != nil {
				return err
			}
		}
		if err := i.addRecord(ctx, record); err != nil {
			return err
		}
	}
	if err := writeJSON(ctx, area, receipt.name(), receipt); err != nil {
		return err
	}
	return area.flush()
}

// addRecord writes a record, unless a later import has answered the same question otherwise.
func (i *Importer) addRecord(ctx context.Context, record Record) error {
	if earlier := i.store.ImportedRecord(ctx, record.Key); earlier != nil {
		if earlier.Age() < record.Age() {
			record, earlier = *earlier, new(record)
		}
		record = combine(earlier.Items, record)
	}
	return writeJSON(ctx, i.store.imported, record.name(), record)
}

func writeJSON[T any](ctx context.Context, t tier, name string, value T) error {
	data, err := json.Marshal(value)
	if err != nil {
		return err
	}
	return writeAll(ctx, t, name, data)
}
