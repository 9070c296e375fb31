package proxy_test

import (
	"crypto/sha256"
	"encoding/hex"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/sealgate/sealgate/e2e/testkit"
)

// entries is what one step must or may add to the history.
type entries struct {
	seen  map[sighting]certainty // under a tag, it also becomes the last named
	takes map[sighting]certainty // an immutable tag
}

func newEntries() entries {
	return entries{seen: map[sighting]certainty{}, takes: map[sighting]certainty{}}
}

func (e entries) see(c certainty, n *node, tag string) {
	for _, where := range []sighting{{n, ""}, {n, tag}} {
		e.seen[where] = max(e.seen[where], c)
	}
}

// checkHistory holds the stored history to what a step should have done to it. From then on the oracle goes by
// the stored one, so an entry that the manual leaves open makes no later answer uncertain.
func (w *world) checkHistory(s *side, step entries) {
	before, after := s.history, w.readHistory(s)
	for where, since := range before.firstSeen {
		if now, isKept := after.firstSeen[where]; !isKept || now != since {
			w.Errorf("the history has lost that %v was seen on day %d", where, since)
		}
	}
	for where, since := range after.firstSeen {
		if _, isOld := before.firstSeen[where]; !isOld && (step.seen[where] == no || since != w.today) {
			w.Errorf("the history wrongly says that %v was seen on day %d", where, since)
		}
	}
	for where, c := range step.seen {
		if _, isNoted := after.firstSeen[where]; c == surely && !isNoted {
			w.Errorf("the clock of %v has not started", where)
		} else if c == surely && where.tag != "" && after.named[where.tag][0] != where.node {
			w.Errorf("%v is not the last named, of %v", where, after.named[where.tag])
		}
	}
	for tag := range s.names {
		mayHaveMoved := func(n *node) bool { return step.seen[sighting{n, tag}] != no }
		others := func(l ledger) []*node { return slices.DeleteFunc(slices.Clone(l.named[tag]), mayHaveMoved) }
		if !slices.Equal(others(before), others(after)) {
			w.Errorf("%s had named %v, and now %v", tag, before.named[tag], after.named[tag])
		}
	}
	w.checkHolders(before, after, step)
	s.history = after
}

func (w *world) checkHolders(before, after ledger, step entries) {
	for tag := range w.replicas.names {
		was, is := before.holders[tag], after.holders[tag]
		if is != was && (was != nil || step.takes[sighting{is, tag}] == no) {
			w.Errorf("the tag %s has wrongly gone from %s to %s", tag, was, is)
		}
	}
	for where, c := range step.takes {
		if c == surely && after.holders[where.tag] != where.node {
			w.Errorf("%s has not taken the immutable tag %s", where.node, where.tag)
		}
	}
}

// storedEntry is one name in the history, as docs/storage.md has it.
type storedEntry struct{ set, event, hex, time string }

// storedEntries returns them from the earliest on. Where there is a bucket, only that counts.
func (s *side) storedEntries() (all []storedEntry) {
	var names []string
	if s.bucket != nil {
		names = s.bucket.namesIn("history/v1/")
	} else {
		for file := range s.files("history") {
			names = append(names, filepath.Base(file))
		}
	}
	for _, name := range names {
		parts := strings.SplitN(strings.Replace(name, "/", ".", 1), ".", 4)
		all = append(all, storedEntry{set: parts[0], event: parts[1], hex: parts[2], time: parts[3]})
	}
	slices.SortFunc(all, func(a, b storedEntry) int { return strings.Compare(a.time, b.time) })
	return all
}

func historySet(reference string) string {
	sum := sha256.Sum256([]byte(rigApp + "\x00" + reference))
	return hex.EncodeToString(sum[:16])
}

func (w *world) readHistory(s *side) ledger {
	tags, nodes := map[string]string{}, map[string]*node{}
	for tag := range w.replicas.names {
		tags[historySet(tag)] = tag
	}
	for _, n := range w.nodes {
		nodes[n.Digest.Encoded()] = n
	}
	l := ledger{firstSeen: map[sighting]int{}, named: map[string][]*node{}, holders: map[string]*node{}}
	for _, entry := range s.storedEntries() {
		n, tag := nodes[entry.hex], tags[entry.set]
		_, wasSeen := l.firstSeen[sighting{n, tag}]
		switch {
		case entry.event == "seen" && !wasSeen:
			at := testkit.Must(time.Parse("20060102T150405.000000000Z", entry.time))
			l.firstSeen[sighting{n, tag}] = int(time.Until(at).Round(day) / day)
			l.nameLast(n, tag)
		case entry.event == "returned":
			l.nameLast(n, tag)
		case entry.event == "admitted" && l.holders[tag] == nil:
			l.holders[tag] = n
		}
	}
	return l
}

func (l ledger) nameLast(n *node, tag string) {
	if tag != "" {
		l.named[tag] = append([]*node{n}, slices.DeleteFunc(l.named[tag], func(other *node) bool { return other == n })...)
	}
}

func (s sighting) String() string {
	if s.tag == "" {
		return s.node.String() + " by digest"
	}
	return s.node.String() + " as " + s.tag[:min(len(s.tag), 12)]
}
