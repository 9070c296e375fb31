package proxy_test

import (
	"fmt"
	"slices"
	"time"

	"github.com/sealgate/sealgate/proxy"
)

// holdings is what a cache folder or a bucket is sure to have.
type holdings struct {
	linked, stored nodeSet // until it is pruned, or expires
	kept           nodeSet // the recalled indexes, for good
}

func newHoldings() holdings { return holdings{linked: nodeSet{}, stored: nodeSet{}, kept: nodeSet{}} }

func (h holdings) evict() {
	clear(h.linked)
	clear(h.stored)
}

// site is the proxies that have one source and one history: the replicas, or the mirror.
type site struct {
	source
	name      string
	members   []*side
	history   ledger
	requested map[sighting]bool // ever, also while no history was kept

	mayBeLinked, mayBeStored nodeSet // by any member
	layers                   nodeSet // the images whose layer a mirror is sure to have

	bucket    *memoryBucket // or nil
	shared    holdings
	uploading nodeSet // sure to be in the bucket once the members have restarted
}

func newSite(name string) *site {
	return &site{
		source: newSource(), name: name, requested: map[sighting]bool{},
		mayBeLinked: nodeSet{}, mayBeStored: nodeSet{}, layers: nodeSet{}, shared: newHoldings(), uploading: nodeSet{},
	}
}

func (s *site) isBucketDown() bool { return s.bucket != nil && s.bucket.fails.Load() }
func (s *site) isBucketUp() bool   { return s.bucket != nil && !s.bucket.fails.Load() }

// side is one proxy.
type side struct {
	*rig
	*site
	label      string
	local      holdings
	isDiskFull bool
	// knewTheBucket means that it has run since before the bucket failed, and may still believe what it learnt then.
	knewTheBucket bool
	// warnings are the answers with a warning since its last reload. They are believed as long as a refusal is.
	warnings map[sighting]answer
}

func (s *site) add(r *rig) *side {
	added := &side{rig: r, site: s, label: fmt.Sprint(s.name, " ", len(s.members)+1), local: newHoldings()}
	added.warnings = map[sighting]answer{}
	s.members = append(s.members, added)
	r.Cleanup(added.freeDisk)
	return added
}

func (s *side) isOffline() bool { return s.options.Upstreams[0].Offline }

func (s *side) reload() {
	s.rig.reload()
	clear(s.warnings)
}

// restart leaves a full disk full.
func (s *side) restart() {
	wasFull := s.isDiskFull
	s.freeDisk()
	s.rig.restart()
	s.knewTheBucket = false
	clear(s.warnings)
	if wasFull {
		s.fillDisk()
	}
}

func (s *site) restartAll() {
	for _, member := range s.members {
		member.restart()
	}
	s.shared.stored = union(s.shared.stored, s.uploading)
	clear(s.uploading)
}

func (w *world) sides() []*side { return slices.Concat(w.replicas.members, w.mirror.members) }

func (w *world) anyReplica() *side { return pick(w.model, w.replicas.members) }

func (w *world) startMirror() {
	r := &rig{T: w.T, options: w.outside.options}
	r.options.Upstreams = []proxy.Upstream{{Name: rigHost, Offline: true}}
	r.options.Cache.Dir = w.TempDir()
	r.start()
	w.inside = w.mirror.add(r)
}

func (w *world) startSecondReplica() {
	w.note("two replicas share a bucket")
	w.replicas.bucket = newMemoryBucket(w.T)
	w.outside.options.Cache.Bucket = w.replicas.bucket.options()
	w.outside.restart()
	r := &rig{T: w.T, options: w.outside.options}
	r.options.Cache.Dir = w.TempDir()
	r.start()
	w.replicas.add(r)
}

// oracleOf returns the oracle for what a proxy knows now.
func (w *world) oracleOf(s *side) oracle {
	o := oracle{
		source: s.source, rules: w.rules, offline: s.isOffline(), history: s.history, today: w.today,
		linked: union(s.mayBeLinked, s.local.linked), stored: union(s.mayBeStored, s.local.stored, s.local.kept),
	}
	switch {
	case s.isBucketUp():
		o.linked, o.stored = union(o.linked, s.shared.linked), union(o.stored, s.shared.stored, s.shared.kept)
	case s.isBucketDown() && s.knewTheBucket:
		o.bucketDown = perhaps
	case s.isBucketDown():
		o.bucketDown = surely
	}
	return o
}

func (w *world) restart() {
	w.note("restart")
	w.replicas.restartAll()
	w.mirror.restartAll()
}

// endLifetimes follows every change at the upstream, so the replicas always owe today's truth.
func (w *world) endLifetimes() {
	w.replicas.restartAll()
	for _, s := range w.replicas.members {
		s.backdate(2 * time.Hour)
	}
	if w.replicas.bucket != nil {
		w.replicas.bucket.backdate(2 * time.Hour)
	}
}

func (w *world) passDays() { w.pass(1 + w.random.IntN(3)) }

func (w *world) pass(days int) {
	w.today += days
	w.note("it is day %d", w.today)
	for _, s := range w.sides() {
		s.ahead.Add(int64(days) * int64(day))
	}
	w.endLifetimes()
	w.inside.reload()
}
