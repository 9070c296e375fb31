package proxy_test

import "slices"

// exportsAfter returns what an export may take, given the answers that a pull may get. The zero answer is a failure.
func (o oracle) exportsAfter(pulls answers) (all answers) {
	alone := o.alone()
	for _, pull := range pulls {
		passes := no
		if pull.served != nil && o.hasAllEvidenceOn(pull.served) {
			passes = alone.serves(pull.served)
		}
		if pull.served != nil && o.mayHaveUndecidedPart(pull.served) {
			passes = min(passes, perhaps)
		}
		all = all.with(passes, answer{served: pull.served}).with(passes.not(), answer{})
	}
	return all
}

// mayHaveUndecidedPart reports whether it may be left open if the layers of an entry should travel, which fails a transfer.
func (o oracle) mayHaveUndecidedPart(n *node) bool {
	o.linked = union(o.linked, nodeSet{n: surely})
	return slices.ContainsFunc(n.parts()[1:], o.mayBeUndecided)
}

// alone returns the oracle for an image that is judged by its own parts and their evidence, with no history.
func (o oracle) alone() oracle {
	o.linked, o.rules = nil, slices.Clone(o.rules)
	last := &o.rules[len(o.rules)-1]
	last.minAge, last.previous, last.immutableTags = false, false, ""
	return o
}

func (s source) hasAllEvidenceOn(n *node) bool {
	return !slices.ContainsFunc(n.parts(), func(part *node) bool {
		return slices.ContainsFunc(s.scans[part], func(one *scan) bool { return one.outOfReach })
	})
}

// layersOf returns the parts of n whose layers are sure to travel: those that are wanted, served through it,
// and not recalled.
func (o oracle) layersOf(n *node, isWanted func(*node) bool) []*node {
	o.linked = union(o.linked, nodeSet{n: surely})
	parts := []*node{n}
	for _, child := range n.children {
		if isWanted(child) && o.isRecalled(child) == no && o.serves(child) == surely {
			parts = append(parts, o.layersOf(child, isWanted)...)
		}
	}
	return parts
}
