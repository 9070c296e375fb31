package proxy_test

// certainty is what the model knows of something that a proxy does not show, such as whether it has a link.
type certainty int

const (
	no certainty = iota
	perhaps
	surely
)

func surelyIf(holds bool) certainty {
	if holds {
		return surely
	}
	return no
}

func (c certainty) not() certainty { return surely - c }

// choose returns the outcomes that are possible, given those if c holds and those if it does not.
func (c certainty) choose(ifSo, ifNot outcomes) outcomes {
	switch c {
	case surely:
		return ifSo
	case perhaps:
		return ifSo | ifNot
	}
	return ifNot
}

// nodeSet says of each node how certain it is to belong.
type nodeSet map[*node]certainty

// add never makes a node less certain.
func (s nodeSet) add(c certainty, nodes ...*node) {
	for _, n := range nodes {
		s[n] = max(s[n], c)
	}
}

func union(sets ...nodeSet) nodeSet {
	all := nodeSet{}
	for _, set := range sets {
		for n, c := range set {
			all.add(c, n)
		}
	}
	return all
}

// outcomes is the set of outcomes that a verdict may have. Where it has one member, the oracle is exact.
type outcomes uint8

// From the worst to the best.
const (
	refused outcomes = 1 << iota
	undecided
	admitted
)

func admittedIf(holds bool) outcomes { return surelyIf(holds).choose(admitted, refused) }

func (s outcomes) has(one outcomes) bool { return s&one != 0 }

func (s outcomes) is(one outcomes) certainty {
	if s.has(one) && s != one {
		return perhaps
	}
	return surelyIf(s == one)
}

// or is the outcome of two ways, of which one suffices.
func (s outcomes) or(other outcomes) outcomes {
	return s.combine(other, func(a, b outcomes) outcomes { return max(a, b) })
}

// and is the outcome of two requirements. A refusal settles it.
func (s outcomes) and(other outcomes) outcomes {
	return s.combine(other, func(a, b outcomes) outcomes { return min(a, b) })
}

// andAlso is and for two checks whose order the manual leaves open, so a refusal may go unnoticed behind an outage.
func (s outcomes) andAlso(other outcomes) outcomes { return s.and(other) | (s|other)&undecided }

// andThen is the outcome of a check that is made only of what passes s.
func (s outcomes) andThen(next outcomes) outcomes {
	return s&^admitted | s.is(admitted).choose(next, 0)
}

func (s outcomes) combine(other outcomes, pair func(a, b outcomes) outcomes) (all outcomes) {
	for a := refused; a <= admitted; a <<= 1 {
		for b := refused; b <= admitted; b <<= 1 {
			if s.has(a) && other.has(b) {
				all |= pair(a, b)
			}
		}
	}
	return all
}
