package cache

import (
	"time"

	"github.com/sealgate/sealgate/proxy/internal/store"
)

const (
	// upstreamWait is how long a pull waits for an upstream when the store could answer. After that the
	// upstream counts as slow for a while and gets only slowUpstreamWait, so that the waits of one pull do not
	// add up. The question goes on in the background either way.
	upstreamWait     = 1200 * time.Millisecond
	slowUpstreamWait = 100 * time.Millisecond
	// staleRetry is the longest that an answer which was given in an outage is kept.
	staleRetry = 5 * time.Second
)

// Mode says when a view asks the upstream.
type Mode int

// The modes.
const (
	Normal     Mode = iota // when the store has no fresh record
	StoredOnly             // only for a blob: what has no fresh record is not known
	Refresh                // always, for anything that can change; it gives up on a slow list of referrers
	Strict                 // as Refresh, but it waits for every list, and nothing stands in for an upstream that fails
)

// situation is all that decides how one question is answered.
type situation struct {
	mode              Mode
	ttl, staleIfError time.Duration
	timeout           time.Duration // of a whole decision
	offline, slow     bool          // the upstream
	stored            *store.Record // what the upstream said last, or nil
	age               time.Duration // of stored
	hasFallback       bool          // something other than the stored record can answer in an outage
}

// plan is how to get the upstream's answer.
type plan struct {
	ask bool // the upstream first; the store then answers only in an outage
	// wait is how long a silent upstream is given before that counts as an outage. Zero is to the end.
	wait      time.Duration
	useStored bool
	goodFor   time.Duration // an answer from the store
}

func (s situation) plan() plan {
	switch {
	case s.offline:
		return plan{useStored: s.stored != nil, goodFor: s.ttl}
	case s.storedSuffices():
		return plan{useStored: true, goodFor: s.ttl - s.age}
	case s.mode == StoredOnly:
		return plan{}
	}
	p := plan{ask: true, goodFor: staleRetry}
	if left := s.staleTimeLeft(); left > 0 {
		p.useStored, p.goodFor = true, min(left, staleRetry)
	}
	if p.useStored || s.hasFallback {
		p.wait = min(upstreamWait, s.timeout/4)
	}
	if s.slow {
		p.wait = min(p.wait, slowUpstreamWait)
	}
	return p
}

// storedSuffices reports whether the stored record answers with no question to the upstream.
func (s situation) storedSuffices() bool {
	switch {
	case s.stored == nil, s.age >= s.ttl:
		return false
	case s.mode == StoredOnly:
		return true // even a part of a list can admit
	case s.stored.Absent, s.stored.Partial:
		return false
	}
	return s.mode == Normal || s.stored.Kind == store.KindManifest // a digest's content cannot change
}

func (s situation) staleTimeLeft() time.Duration {
	if s.stored == nil || s.staleIfError == 0 || s.mode == Strict {
		return 0
	}
	return s.ttl + s.staleIfError - s.age
}
