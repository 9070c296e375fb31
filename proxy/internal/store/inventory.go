package store

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path"
	"slices"
	"time"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"
	"golang.org/x/sys/unix"

	"github.com/sealgate/sealgate/proxy/internal/evidence"
)

// peek opens a file and leaves its time of last use as it was.
func peek(name string, read func(*os.File) error) error {
	var info unix.Stat_t
	if err := unix.Stat(name, &info); err != nil {
		return err
	}
	file, err := os.Open(name)
	if err != nil {
		return err
	}
	defer file.Close()
	err = read(file)
	_ = os.Chtimes(name, time.Unix(info.Atim.Unix()), time.Time{}) // at worst it is evicted late
	return err
}

// Pulled returns the cache's records of tags.
func (s *Store) Pulled(ctx context.Context) (records []*Record, err error) {
	err = s.pulled.walk(ctx, "records", func(name string) {
		if Kind(path.Base(path.Dir(name))) == KindTag {
			_ = peek(s.pulled.path(name), func(*os.File) error { // it may have been evicted just now
				if record := readRecord(ctx, s.pulled, name); record != nil && len(record.Items) == 1 {
					records = append(records, record)
				}
				return nil
			})
		}
	})
	return records, err
}

// Measure scans the cache and returns its size, not counting imported images.
func (s *Store) Measure(ctx context.Context) (int64, error) {
	u, err := s.scan(ctx)
	return u.total.bytes, err
}

// Check hashes all content. It deletes what is damaged in the cache, which is fetched again when needed,
// and reports that and every imported image and recalled manifest that is not whole.
func (s *Store) Check(ctx context.Context, checked func(size int64)) (repaired, broken []string, err error) {
	intact := map[digest.Digest]bool{} // in the imported area
	for _, area := range []*disk{s.pulled, s.imported} {
		err = errors.Join(err, area.walk(ctx, "content", func(name string) {
			d := digestOf(name)
			problem := d.Validate()
			if problem == nil {
				problem = peek(area.path(name), func(file *os.File) error {
					if info, err := file.Stat(); err == nil {
						defer checked(info.Size())
					}
					return verify(file, d)
				})
			}
			switch {
			case area == s.imported:
				intact[d] = problem == nil
			case problem != nil && !errors.Is(problem, os.ErrNotExist):
				if removeErr := area.remove(ctx, name); removeErr != nil {
					broken = append(broken, fmt.Sprintf("%s is damaged: %v", d, removeErr))
				} else {
					repaired = append(repaired, fmt.Sprintf("%s was damaged, and is removed", d))
				}
			}
		}))
	}
	incomplete, checkErr := s.checkImports(ctx, intact)
	replaced, lost, recallErr := s.checkRecalled(ctx)
	return append(repaired, replaced...), slices.Concat(broken, incomplete, lost), errors.Join(err, checkErr, recallErr)
}

// checkImports describes each part of an imported image that is not as its receipt says.
func (s *Store) checkImports(ctx context.Context, intact map[digest.Digest]bool) (broken []string, err error) {
	receipts, receiptErr := s.Receipts(ctx)
	if receiptErr != nil {
		broken = append(broken, receiptErr.Error())
	}
	listed := map[Key]bool{}
	for _, receipt := range receipts {
		for _, part := range s.missingParts(ctx, receipt, intact) {
			broken = append(broken, fmt.Sprintf("%s of the imported image %s@%s is damaged or missing; import it again",
				part, receipt.Repository, receipt.Digest))
		}
		for _, record := range receipt.Records {
			listed[record.Key] = true
		}
	}
	err = s.imported.walk(ctx, "records", func(name string) {
		record := readRecord(ctx, s.imported, name)
		if record != nil && record.Kind == KindTag && !listed[record.Key] && !evidence.IsTag(record.Name) {
			broken = append(broken, fmt.Sprintf("the receipt of the imported image %s:%s is missing, so a prune would remove it; import it again",
				record.Repository, record.Name))
		}
	})
	return broken, err
}

func (s *Store) missingParts(ctx context.Context, receipt *Receipt, intact map[digest.Digest]bool) (parts []string) {
	for _, content := range receipt.Content {
		if !intact[content.Digest] {
			parts = append(parts, content.Digest.String())
		}
	}
	for _, link := range receipt.Links {
		if !s.imported.has(link.name()) {
			parts = append(parts, "the file "+link.name())
		}
	}
	for _, record := range receipt.Records {
		if !covers(s.ImportedRecord(ctx, record.Key), record) {
			parts = append(parts, fmt.Sprintf("the %s record %s", record.Kind, record.Name))
		}
	}
	return parts
}

// covers reports whether a stored record, which may be nil, still says all that an import wrote. A later
// import may have moved a tag.
func covers(stored *Record, written Record) bool {
	if stored == nil || len(stored.Items) == 0 {
		return false
	}
	return written.Kind == KindTag || !slices.ContainsFunc(written.Items, func(item ocispec.Descriptor) bool {
		return !slices.ContainsFunc(stored.Items, func(d ocispec.Descriptor) bool { return d.Digest == item.Digest })
	})
}
