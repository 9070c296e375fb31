// Package sharing is the rule for what logins share, with the types that keep it.
//
// Shared are bytes that were hashed, what an upstream found, and what it denies having to a login that it accepts in
// that repository. So is an admission that rests on nothing else.
//
// Everything else is personal: no access, a 404 that may hide something, a 429, a sign-on page, a stale record that
// stood in for an answer, any verdict that rests on one of those, and every verdict that does not admit. It changes no
// record, and is remembered only for the login that got it.
//
// No login travels in a context. The gate, the cache and an upstream answer only once they have been given one, and
// what they keep across logins is in a [Memory] or in [Calls], which ask for it too.
package sharing

import (
	"time"

	"github.com/sealgate/sealgate/proxy/internal/upstream"
	"github.com/sealgate/sealgate/signatures"
)

// Term says how long an answer may be reused, and by whom.
type Term struct {
	Until    time.Time // the zero time sets no limit
	Personal bool      // only by the login that got it
}

// And returns the term of something that rests on both.
func (t Term) And(other Term) Term {
	return Term{Until: signatures.Earliest(t.Until, other.Until), Personal: t.Personal || other.Personal}
}

// Claim is what an upstream's answer to one client's login can mean to the others.
type Claim int

// The claims.
const (
	// Finding is shared.
	Finding Claim = iota
	// Denial says that there is nothing, or nothing usable. That is also how registries hide a repository, so it is
	// shared only if the login is accepted there.
	Denial
	// NoAnswer is personal.
	NoAnswer
)

// ClaimOf sorts the result of a question. Found says whether that brought anything, even if only a part of a list.
func ClaimOf(found bool, err error) Claim {
	switch {
	case upstream.IsOutage(err), upstream.TurnedAway(err):
		return NoAnswer
	case found:
		return Finding
	}
	return Denial
}
