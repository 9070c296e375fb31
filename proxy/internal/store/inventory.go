package store

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path"
	"strings"
	"time"

	"github.com/opencontainers/go-digest"
	"golang.org/x/sys/unix"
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
	_, total, _, err := s.scan(ctx)
	return total, err
}

// Check hashes all content. It deletes what is damaged in the cache, which is fetched again when needed,
// and reports that and every imported image that is not whole.
func (s *Store) Check(ctx context.Context, checked func(size int64)) (repaired, broken []string, err error) {
	intact := map[digest.Digest]bool{} // in the imported area
	for _, area := range []*disk{s.pulled, s.imported} {
		err = errors.Join(err, area.walk(ctx, "content", func(name string) {
			algorithm, _, _ := strings.Cut(strings.TrimPrefix(name, "content/"), "/")
			d := digest.Digest(algorithm + ":" + path.Base(name))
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
	pins, pinErr := s.Pins(ctx)
	if pinErr != nil {
		broken = append(broken, pinErr.Error())
	}
	for _, pin := range pins {
		for _, content := range pin.Content {
			if !intact[content.Digest] {
				broken = append(broken, fmt.Sprintf("%s of the imported image %s@%s is damaged or missing; import it again", content.Digest, pin.Repository, pin.Digest))
			}
		}
	}
	return repaired, broken, err
}
