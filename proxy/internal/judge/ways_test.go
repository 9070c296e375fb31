package judge

import (
	"slices"
	"testing"

	"github.com/sealgate/sealgate/proxy/internal/sourcetest"
	"github.com/sealgate/sealgate/proxy/internal/store"
	"github.com/sealgate/sealgate/trust"
)

func TestAnIndexAdmitsOnlyWhatItLists(t *testing.T) {
	r := newRig(t)
	child, stranger := r.Image(), r.Image()
	index := r.Sign(r.Index(child))
	r.rules(sourcetest.Signed())
	r.pull("", child).refused("pull its index")
	r.pull("v1", index).admitted()
	r.pull("", child).admitted()
	r.links = append(r.links, store.Link{From: stranger.Digest, Relation: store.ListedBy, To: index.Digest.String()})
	r.pull("", stranger).refused("no signature by release")
}

func TestAnIndexThatIsOutOfReachLeavesOnlyAnUnsignedChildUndecided(t *testing.T) {
	r := newRig(t)
	unsigned, signed := r.Image(), r.Sign(r.Image())
	index := r.Sign(r.Index(unsigned, signed))
	r.rules(sourcetest.Signed())
	r.pull("v1", index).admitted()
	r.Fail(sourcetest.SignatureTag(index), errDown)
	r.wait(0)
	r.pull("", unsigned).undecided(errDown.Error())
	r.pull("", signed).admitted()
}

func TestTheLinksThatAdmitAreRenewed(t *testing.T) {
	r := newRig(t)
	child := r.Image()
	inner := r.Index(child)
	outer := r.Sign(r.Index(inner))
	r.rules(sourcetest.Signed())
	r.pull("v1", outer).admitted()
	r.pull("", inner).admitted()
	r.wait(0)
	renewed := r.pull("", child).admitted().Links
	for _, link := range []store.Link{{From: child.Digest, To: inner.Digest.String()}, {From: inner.Digest, To: outer.Digest.String()}} {
		if link.Repository, link.Relation = sourcetest.Repository, store.ListedBy; !slices.Contains(renewed, link) {
			t.Errorf("%v lacks %v", renewed, link)
		}
	}
}

func TestAPlatformsOwnSignatureComesBeforeMostIndexes(t *testing.T) {
	r := newRig(t)
	signed, unsigned := r.Sign(r.Image()), r.Image()
	r.rules(sourcetest.Audited(sourcetest.Signed()))
	r.pull("", r.Sign(r.Index(unsigned))).admitted()
	for range 30 {
		r.pull("", r.Index(signed, unsigned)).warned("no signature")
	}
	r.rules(sourcetest.Signed())
	r.Asked()
	r.pull("", signed).admitted()
	if asked := r.Asked(); len(asked) > 2*likeliestIndexes+1 {
		t.Errorf("it asked for %d manifests", len(asked))
	}
	r.pull("", unsigned).admitted() // by the last of them
}

func TestNestingHasALimit(t *testing.T) {
	for depth, outcome := range map[int]trust.Outcome{trust.MaxNesting: trust.Admitted, trust.MaxNesting + 1: trust.Refused} {
		r := newRig(t)
		r.rules(sourcetest.Signed())
		m := r.Image()
		for range depth {
			m = r.Index(m)
		}
		for r.Sign(m); m.IsIndex(); m = sourcetest.Must(r.Source.Manifest(t.Context(), "", m.Entries[0].Digest.String())) {
			r.pull("", m).admitted()
		}
		r.pull("", m).is(outcome, outcome == trust.Admitted, "")
	}
}
