package store

import (
	"context"
	"math"
	"path/filepath"
	"strings"
	"time"
)

// ShareHistory gives the bucket every entry that only the folder has, as after a bucket is first configured. It tries
// until it has done so, or ctx ends.
func (s *Store) ShareHistory(ctx context.Context) {
	for wait := 2 * bucketRest; s.bucket != nil; wait = min(2*wait, time.Hour) {
		added, err := s.History().shareAll(ctx)
		if err == nil && added > 0 {
			s.log.Info("the folder's history is now in the bucket", "added", added)
		}
		if err == nil || ctx.Err() != nil {
			return
		}
		s.log.Warn("the folder's history is not all in the bucket; keep the folder", "error", err)
		select {
		case <-time.After(wait):
		case <-ctx.Done():
		}
	}
}

func (h *History) shareAll(ctx context.Context) (added int, err error) {
	own := map[string]bool{} // as set/name
	err = (&disk{root: h.root}).walk(ctx, "", func(file string) {
		set, name, _ := strings.Cut(filepath.Base(file), ".")
		if _, err := parseSighting(name); err == nil {
			own[set+"/"+name] = true
		}
	})
	if err != nil || len(own) == 0 {
		return 0, err
	}
	objects, err := h.shared.list(ctx, "", math.MaxInt)
	if err != nil {
		return 0, err
	}
	for _, object := range objects {
		delete(own, object.name)
	}
	for entry := range own {
		set, name, _ := strings.Cut(entry, "/")
		if err := h.share(ctx, set, name); err != nil {
			return 0, err
		}
	}
	return len(own), nil
}
