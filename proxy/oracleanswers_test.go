package proxy_test

import (
	"fmt"
	"slices"
	"strings"
)

// answer is what a client gets for a manifest: a node, or why not. The zero value is a 404.
type answer struct {
	served   *node
	warned   bool
	withheld outcomes
}

func (a answer) String() string {
	switch {
	case a.warned:
		return fmt.Sprint(a.served, " with a warning")
	case a.served != nil:
		return a.served.String()
	}
	return map[outcomes]string{0: "not found", refused: "refused", undecided: "undecided"}[a.withheld]
}

// answers are all that the manual allows.
type answers []answer

func (all answers) String() string {
	var each []string
	for _, a := range all {
		each = append(each, a.String())
	}
	return "[" + strings.Join(each, ", ") + "]"
}

func (all answers) with(c certainty, more ...answer) answers {
	for _, a := range more {
		if c != no && !slices.Contains(all, a) {
			all = append(all, a)
		}
	}
	return all
}

// withholding returns the answers for those of the outcomes that do not admit.
func withholding(s outcomes) (all answers) {
	return all.with(s.is(refused), answer{withheld: refused}).with(s.is(undecided), answer{withheld: undecided})
}

// serve says whether the client gets n.
func (all answers) serve(n *node) certainty {
	others := slices.DeleteFunc(slices.Clone(all), func(a answer) bool { return a.served == n })
	if len(others) > 0 && len(others) < len(all) {
		return perhaps
	}
	return surelyIf(len(others) == 0)
}

// answersFor returns what a pull of n may get. The tag names n, or is "".
func (o oracle) answersFor(n *node, tag string) (all answers) {
	if o.present[n] == no {
		return answers{{}}
	}
	place, isOnTrial := o.trialOf(n)
	if !isOnTrial {
		return o.answersWithoutTrial(n, tag)
	}
	// The trial serves the very digest that it names, but takes no previous image away.
	recalls := o.byRecalls(place, n)
	for _, a := range o.answersWithoutTrial(n, tag) {
		if a.served == nil || a.served == n {
			a = answer{served: n, warned: true}
		}
		all = all.with(recalls.is(admitted), a)
	}
	return all.with(surely, withholding(recalls)...)
}

func (o oracle) answersWithoutTrial(n *node, tag string) (all answers) {
	recalls := o.byRecalls(len(o.rules), n) // neither audit mode nor a previous image gets round them
	if all = withholding(recalls); !recalls.has(admitted) {
		return all
	}
	verdict := o.unlessRecalled(n, tag, itself)
	if verdict.has(admitted) {
		isWarned := o.isRecalledOnTrial(n)
		all = all.with(isWarned, answer{served: n, warned: true}).with(isWarned.not(), answer{served: n})
	}
	if verdict == admitted {
		return all
	}
	if o.ruleOf(n).audit {
		return all.with(surely, answer{served: n, warned: true})
	}
	wantsPrevious := o.wantsPrevious(n, tag)
	previous, mayFindNone := o.previousAnswers(n, tag)
	if all = all.with(wantsPrevious, previous...); wantsPrevious == surely && !mayFindNone {
		return all
	}
	return all.with(surely, withholding(verdict)...)
}

// serves says whether a pull by digest gets n.
func (o oracle) serves(n *node) certainty { return o.answersFor(n, "").serve(n) }

func (o oracle) mayBeUndecided(n *node) bool {
	return slices.Contains(o.answersFor(n, ""), answer{withheld: undecided})
}

func (o oracle) admits(n *node, e extent) certainty { return o.verdict(n, "", e).is(admitted) }

// servesLayer says whether a linked manifest is served that lists n's layer.
func (o oracle) servesLayer(n *node) (c certainty) {
	for other, isLinked := range o.linked {
		if other.Layer.Digest == n.Layer.Digest {
			c = max(c, min(isLinked, o.serves(other)))
		}
	}
	return c
}

// mayLeaveLayersUndecided reports whether a manifest that might list a layer may be undecided.
func (o oracle) mayLeaveLayersUndecided() bool {
	for n, isLinked := range o.linked {
		if isLinked != no && o.mayBeUndecided(n) {
			return true
		}
	}
	return false
}
