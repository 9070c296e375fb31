package access

import (
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/sealgate/sealgate/proxy/internal/login"
	"github.com/sealgate/sealgate/proxy/internal/memo"
)

// Right is something that a login may do in a repository.
type Right int

// The rights.
const (
	// Pull is the right to manifests, and with them to signatures and blobs.
	Pull Right = iota
	// ReadBlobs is all that a blob proves: some registries give one to whoever knows its digest.
	ReadBlobs
	ListTags

	numberOfRights
)

// covers reports whether a login that has proved r needs no proof of the wanted right.
func (r Right) covers(wanted Right) bool {
	if r == Pull {
		return wanted != ListTags
	}
	return r == wanted
}

// holder is a login in a repository. Its strings are a few hundred bytes at most, and part of no request.
type holder struct {
	client         login.ID
	location, path string
}

// proofs is what the upstream has let one holder do.
type proofs struct {
	provedAt [numberOfRights]time.Time // zero for a right that it does not have
	outageAt time.Time                 // when they last stood in for an upstream that failed
	// witness is a manifest that it could read. Asking for that again tells a missing image from a hidden one.
	witness  digest.Digest
	loggedIn bool
}

// latest returns when a right that covers the wanted one was last proved.
func (p proofs) latest(wanted Right) (at time.Time) {
	for right, provedAt := range p.provedAt {
		if Right(right).covers(wanted) && provedAt.After(at) {
			at = provedAt
		}
	}
	return at
}

const mostHolders = 50_000

// Rights is what logins have proved. It holds no secret, and outlives a reload.
type Rights struct{ held *memo.Map[holder, proofs] }

// NewRights returns a memory of no rights.
func NewRights() *Rights {
	return &Rights{held: memo.New[holder, proofs](mostHolders)}
}

func (r *Rights) of(h holder) proofs {
	p, _ := r.held.Get(h)
	return p
}

// change keeps nothing of a holder that is left with no right.
func (r *Rights) change(h holder, edit func(*proofs)) {
	r.held.Update(h, func(p proofs) (proofs, bool) {
		edit(&p)
		return p, p.provedAt != (proofs{}).provedAt
	})
}
