package memo

import "github.com/maypok86/otter/v2"

// slot holds the item of whichever map it is in. The zero value is an empty one.
type slot struct {
	item   any
	weight int
}

type table interface {
	get(hash uint64) slot
	set(hash uint64, s slot)
	update(hash uint64, change func(slot) slot)
}

type otterTable struct{ slots *otter.Cache[uint64, slot] }

// newTable is not inlined, or its callers would compile otter again.
//
//go:noinline
func newTable(most int) table {
	weigh := func(_ uint64, s slot) uint32 { return uint32(s.weight) }                                       //nolint:gosec // a few MiB at most
	return otterTable{otter.Must(&otter.Options[uint64, slot]{MaximumWeight: uint64(most), Weigher: weigh})} //nolint:gosec // a constant
}

func (t otterTable) get(hash uint64) slot {
	s, _ := t.slots.GetIfPresent(hash)
	return s
}

func (t otterTable) set(hash uint64, s slot) { t.slots.Set(hash, s) }

func (t otterTable) update(hash uint64, change func(slot) slot) {
	t.slots.Compute(hash, func(old slot, _ bool) (slot, otter.ComputeOp) {
		if s := change(old); s.item != nil {
			return s, otter.WriteOp
		}
		return slot{}, otter.InvalidateOp
	})
}
