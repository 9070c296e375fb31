package proxy_test

import (
	"cmp"
	"maps"
	"net/http"
	"slices"

	"github.com/opencontainers/go-digest"

	"github.com/sealgate/sealgate/proxy"
	"github.com/sealgate/sealgate/trust"
)

func (w *world) pullMovingTag() { w.pullTag(w.anyReplica(), w.anyMovingTag()) }

func (w *world) pullTag(s *side, tag string) { w.pullImage(s, s.names[tag], tag) }

func (w *world) pullAnything() { w.pullSomehow(w.anyReplica(), pick(w.model, w.presentNodes())) }

// pullAroundAPin pulls a pinned node or one of its parts, which is where rules meet.
func (w *world) pullAroundAPin() {
	if n := pick(w.model, cmp.Or(pick(w.model, w.rules).pins, pick(w.model, w.nodes)).parts()); w.replicas.present[n] == surely {
		w.pullSomehow(w.anyReplica(), n)
	}
}

func (w *world) pullSomehow(s *side, n *node) {
	switch {
	case !n.isIndex() && w.oneIn(4): // a client may have the manifest already
		w.pullLayer(s, n)
	case w.oneIn(3):
		w.pullImage(s, n, n.tag)
	default:
		w.pullImage(s, n, "")
	}
}

func (w *world) pullInside() {
	for _, tag := range slices.Sorted(maps.Keys(w.mirror.names)) {
		w.pullManifest(w.inside, w.mirror.names[tag], tag)
	}
	for _, n := range w.nodes {
		if w.mirror.present[n] == no && !w.oneIn(4) {
			continue
		}
		if w.pullManifest(w.inside, n, ""); !n.isIndex() {
			w.pullLayer(w.inside, n)
		}
	}
}

// pullImage goes on to one platform and its layer, as a client does. A balancer may send each request anywhere.
func (w *world) pullImage(s *side, n *node, tag string) {
	n = cmp.Or(w.pullManifest(s, n, tag).served, n)
	if next := pick(w.model, s.members); !n.isIndex() {
		w.pullLayer(next, n)
	} else if !w.oneIn(4) {
		w.pullImage(next, pick(w.model, n.children), "")
	}
}

func (w *world) pullManifest(s *side, n *node, tag string) answer {
	asked := sighting{n, tag}
	o := w.aboutToRead(s, n)
	hadRecord := s.isDiskFull && !s.isOffline() && s.hasRecord(n, tag)

	reply := s.tag(cmp.Or(tag, n.Digest.String()))
	got, allowed := w.answerIn(reply), s.allowedAnswers(o, asked)
	w.note("%s, %s: %s, of %s", s.label, asked, got, allowed)
	if !slices.Contains(allowed, got) {
		w.Errorf("%s gets %s, not one of %s: %s %s", asked, got, allowed, reply.line, reply.header.Get("Warning"))
	}
	if hadRecord && !s.hasRecord(n, tag) {
		w.Errorf("the full disk has cost the record of %s", asked)
	}
	w.checkHistory(s, s.entriesOfPull(o, asked, got))
	w.stopIfFailed()
	s.learnFromPull(o, asked, got)
	return got
}

// reviewAfterPull has the webhook ask about what a pull has just asked. Its verdict on an image is one that a pull may get,
// and as a dry run it leaves the history as it is.
func (w *world) reviewAfterPull() {
	s, n := w.anyReplica(), pick(w.model, w.presentNodes())
	if w.pullManifest(s, n, ""); n.isIndex() {
		return
	}
	d := s.proxy.Load().Review(w.Context(), proxy.Review{Image: rigApp + at(n.Image), DryRun: true}).Decision
	got := answer{withheld: refused}
	if d.Serves() {
		got = answer{served: n, warned: d.Audit}
	} else if d.Outcome == trust.Undecided {
		got.withheld = undecided
	}
	if allowed := s.allowedAnswers(w.oracleOf(s), sighting{n, ""}); !slices.Contains(allowed, got) {
		w.Errorf("a pod with %s gets %s, not one of %s: %s", n.tag, got, allowed, d.Message())
	}
}

// aboutToRead returns the oracle for a request that has the proxy read n, and perhaps what that lists.
func (w *world) aboutToRead(s *side, n *node) oracle {
	if s.isOffline() {
		return w.oracleOf(s)
	}
	if s.isBucketUp() && !s.isDiskFull && s.mayBeStored[n] == no { // only what is fetched is uploaded
		s.uploading.add(surely, n)
	}
	s.mayBeStored.add(perhaps, n.parts()...)
	if !s.isDiskFull {
		s.local.stored.add(surely, n)
	}
	return w.oracleOf(s)
}

func (s *side) allowedAnswers(o oracle, asked sighting) answers {
	allowed := o.answersFor(asked.node, asked.tag)
	earlier, wasWarned := s.warnings[asked]
	if wasWarned && o.isRecalled(asked.node) != surely && o.isRecalled(earlier.served) != surely {
		return allowed.with(perhaps, earlier)
	}
	return allowed
}

func (w *world) answerIn(got reply) answer {
	sent := slices.IndexFunc(w.nodes, func(n *node) bool { return n.Digest == digest.FromBytes(got.body) })
	switch {
	case got.isServed() && sent >= 0:
		return answer{served: w.nodes[sent], warned: got.header.Get("Warning") != ""}
	case got.status == http.StatusForbidden:
		return answer{withheld: refused}
	case got.status > http.StatusInternalServerError:
		return answer{withheld: undecided}
	}
	got.is(http.StatusNotFound)
	return answer{}
}

// entriesOfPull returns what a pull does to the history. Whatever the answer is, it starts the clock.
func (s *side) entriesOfPull(o oracle, asked sighting, got answer) entries {
	e := newEntries()
	s.requested[asked] = true
	if !o.keepsHistory() || o.present[asked.node] == no {
		return e
	}
	e.see(o.bucketDown.not(), asked.node, asked.tag)
	s.maySeeOnTheWayTo(asked.node, o, e)
	if o.wantsPrevious(asked.node, asked.tag) != no {
		for _, earlier := range o.history.named[asked.tag] {
			s.maySeeOnTheWayTo(earlier, o, e)
		}
	}
	if got.served != nil {
		takes := o.takes(got.served, asked.tag)
		if s.warnings[asked] == got { // it may not have been judged again
			takes = min(takes, perhaps)
		}
		e.takes[sighting{got.served, asked.tag}] = takes
	}
	return e
}

// maySeeOnTheWayTo allows for the indexes and tags that the search for a verdict on n may look at.
func (s *side) maySeeOnTheWayTo(n *node, o oracle, e entries) {
	for other, isLinked := range o.linked {
		if !o.keepsHistory() || isLinked == no || !slices.Contains(other.parts(), n) {
			continue
		}
		e.see(perhaps, other, "")
		for tag, named := range s.names {
			_, wasSeen := o.history.firstSeen[sighting{other, tag}]
			if named == other && s.requested[sighting{other, tag}] && !wasSeen {
				e.see(perhaps, other, tag)
			}
		}
	}
}

// learnFromPull records what the pull has made certain about the stores.
func (s *side) learnFromPull(o oracle, asked sighting, got answer) {
	if got.warned {
		s.warnings[asked] = got
		if byDigest := (sighting{got.served, ""}); got.served == asked.node {
			s.warnings[byDigest] = got // the client's next request
		}
	}
	if got.served != nil {
		s.mayBeLinked.add(perhaps, got.served)
		s.local.linked.add(surely, got.served)
		s.shared.linked.add(surelyIf(s.isBucketUp()), got.served)
	}
	if got == (answer{}) {
		return
	}
	for _, index := range o.keptByRecalls(asked.node) {
		s.local.kept.add(surelyIf(!s.isDiskFull && !s.knewTheBucket), index)
		if s.isBucketUp() && s.shared.kept[index] != surely {
			s.shared.kept.add(surely, index)
			s.restartOthers() // in place of the second that they may take
		}
	}
}

func (s *side) restartOthers() {
	for _, other := range s.members {
		if other != s {
			other.restart()
		}
	}
}

// aboutToSearch returns the oracle for a request that may follow any served index down to its images.
func (w *world) aboutToSearch(s *side) (oracle, entries) {
	for n := range maps.Clone(s.mayBeLinked) {
		s.mayBeLinked.add(perhaps, n.parts()...)
	}
	o, e := w.oracleOf(s), newEntries()
	for n := range s.mayBeLinked {
		s.mayJudgeInPassing(n, o, e)
	}
	return o, e
}

// mayJudgeInPassing allows for a verdict on n that no client is shown.
func (s *side) mayJudgeInPassing(n *node, o oracle, e entries) {
	s.maySeeOnTheWayTo(n, o, e)
	if warned := (answer{served: n, warned: true}); slices.Contains(o.answersFor(n, ""), warned) {
		s.warnings[sighting{n, ""}] = warned
	}
}

func (w *world) pullLayer(s *side, n *node) {
	o, e := w.aboutToSearch(s)
	got, isGranted := s.blob(n.Layer), o.servesLayer(n)
	w.note("%s, the layer of %s: %d", s.label, n, got.status)
	isAtHand := !s.isOffline() || s.layers[n] == surely
	switch {
	case got.isServed() && isGranted == no:
		w.Errorf("the layer of %s is wrongly served", n)
	case got.isServed(), isGranted == surely && isAtHand:
		got.serves(n.Layer.Digest)
	case got.status != http.StatusForbidden && got.status != http.StatusNotFound && !o.mayLeaveLayersUndecided():
		w.Errorf("the layer of %s is wrongly undecided: %d %s", n, got.status, got.body)
	}
	w.checkHistory(s, e)
	w.stopIfFailed()
}
