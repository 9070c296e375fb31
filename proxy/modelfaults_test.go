package proxy_test

import (
	"os"
	"path/filepath"
	"slices"

	"github.com/sealgate/sealgate/e2e/testkit"
	"github.com/sealgate/sealgate/proxy"
)

func (s *side) scratchFolder() string { return filepath.Join(s.options.Cache.Dir, "tmp") }

// fillDisk puts a file in the place of the scratch folder. Content and records then cannot be written, while
// links and the history, which are empty files, can.
func (s *side) fillDisk() {
	testkit.Check(os.Rename(s.scratchFolder(), s.scratchFolder()+".aside"))
	testkit.Check(os.WriteFile(s.scratchFolder(), nil, 0o600))
	s.isDiskFull = true
}

func (s *side) freeDisk() {
	if s.isDiskFull {
		testkit.Check(os.Remove(s.scratchFolder()))
		testkit.Check(os.Rename(s.scratchFolder()+".aside", s.scratchFolder()))
		s.isDiskFull = false
	}
}

func (w *world) fillDisk() {
	if s := pick(w.model, w.sides()); !s.isDiskFull {
		w.note("the disk of %s is full", s.label)
		s.restart() // ends the writes in the background
		s.fillDisk()
	}
}

func (w *world) failBucket() {
	if !w.replicas.isBucketUp() {
		return
	}
	w.note("the bucket fails")
	w.replicas.bucket.fails.Store(true)
	clear(w.replicas.uploading)
	for _, s := range w.replicas.members {
		if s.knewTheBucket = true; !w.oneIn(3) {
			w.note("%s restarts", s.label)
			s.restart()
		}
	}
}

// mend takes a restart, since a proxy passes over a bucket for a while after it has failed.
func (w *world) mend() {
	for _, s := range w.sides() {
		if s.isDiskFull {
			w.note("the disk of %s has room", s.label)
			s.freeDisk()
			s.restart()
		}
	}
	if w.replicas.isBucketDown() {
		w.note("the bucket is back")
		w.replicas.bucket.fails.Store(false)
		w.replicas.restartAll()
	}
}

// expireBucket does what the lifecycle rule of the manual does.
func (w *world) expireBucket() {
	if w.replicas.bucket != nil {
		w.note("all that can expire in the bucket does")
		w.replicas.restartAll()
		w.replicas.bucket.removeAll("v1/")
		w.replicas.shared.evict()
	}
}

func (w *world) prune() { w.pruneSide(pick(w.model, w.sides())) }

// pruneSide evicts all that was not imported, which makes room.
func (w *world) pruneSide(s *side) {
	w.note("%s is pruned", s.label)
	s.freeDisk()
	s.restart()
	testkit.Must(s.proxy.Load().Prune(w.Context(), 0, 0))
	if _, broken, err := s.proxy.Load().CheckStore(w.Context(), nil); len(broken) > 0 || err != nil && !s.isBucketDown() {
		w.Errorf("the check found %v, %v", broken, err)
	}
	s.restart()
	if s.isOffline() {
		return
	}
	for _, r := range w.rules {
		if r.isRecall() && !r.isOnTrial() && r.pins.isIndex() {
			s.local.kept.add(s.local.stored[r.pins], r.pins)
		}
	}
	s.local.evict()
	w.checkHistory(s, entries{})
}

func (s *side) inventory() []proxy.Stored {
	return testkit.Must(s.proxy.Load().Inventory(s.Context())).Images
}

// hasRecord reports whether the cache folder says that the tag names n.
func (s *side) hasRecord(n *node, tag string) bool {
	return slices.ContainsFunc(s.inventory(), func(image proxy.Stored) bool { return image.Tag == tag && image.Digest == n.Digest })
}
