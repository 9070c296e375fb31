package proxy_test

import "slices"

// isRecalled says whether an enforced recall reaches n.
func (o oracle) isRecalled(n *node) certainty { return o.byRecalls(len(o.rules), n).is(refused) }

// byRecalls applies the enforced recalls above a place in the rules. While a failing bucket hides what one of them
// lists, all that it might reach is undecided.
func (o oracle) byRecalls(place int, n *node) outcomes {
	var isReached, isHidden certainty
	for i, r := range o.rules[:place] {
		if !r.isOnTrial() && o.recallApplies(i, n) {
			isReached = max(isReached, o.reaches(r, r.pins, n))
			isHidden = max(isHidden, min(o.bucketDown, o.readsAll(r, r.pins).not()))
		}
	}
	return isReached.choose(refused, isHidden.choose(undecided, admitted))
}

// isRecalledOnTrial says whether a recall on trial would refuse n, were it enforced.
func (o oracle) isRecalledOnTrial(n *node) (c certainty) {
	for i, r := range o.rules {
		if r.isOnTrial() && o.recallApplies(i, n) {
			c = max(c, o.reaches(r, r.pins, n))
		}
	}
	return c
}

// recallApplies reports whether a rule is a recall from which no pin above it takes its own digest, or n.
func (o oracle) recallApplies(place int, n *node) bool {
	r := o.rules[place]
	isExempt := o.numberOf(n) < place && !o.ruleOf(n).deny
	return r.isRecall() && o.numberOf(r.pins) >= place && !isExempt
}

// reads says whether a recall can learn what a manifest lists. Only a pattern for one repository asks the upstream.
func (o oracle) reads(r modelRule, manifest *node) certainty {
	if r.anywhere || o.offline {
		return o.stored[manifest]
	}
	return max(o.stored[manifest], o.present[manifest])
}

func (o oracle) readsAll(r modelRule, manifest *node) certainty {
	c := o.reads(r, manifest)
	for _, child := range manifest.children {
		if child.isIndex() {
			c = min(c, o.readsAll(r, child))
		}
	}
	return c
}

func (o oracle) reaches(r modelRule, from, n *node) (c certainty) {
	if from == n {
		return surely
	}
	for _, child := range from.children {
		c = max(c, min(o.reads(r, from), o.reaches(r, child, n)))
	}
	return c
}

// trialOf returns the place of the recall on trial that is the first rule to match n, if there is one.
func (o oracle) trialOf(n *node) (place int, exists bool) {
	place = slices.IndexFunc(o.rules, func(r modelRule) bool { return r.matches(n) })
	return place, o.rules[place].isOnTrial()
}

// keptByRecalls returns the manifests that a verdict is sure to read for the enforced recalls, and so to keep.
func (o oracle) keptByRecalls(judged *node) (kept []*node) {
	for i, r := range o.rules {
		isAsked := o.ruleOf(judged).pins == nil || r.pins == judged
		if r.isRecall() && isAsked && o.numberOf(r.pins) == i {
			for _, part := range r.pins.parts() {
				isRead := part == judged || r.pins != judged // the digest that a rule names is refused at a glance
				if isRead && part.isIndex() && min(o.reaches(r, r.pins, part), o.reads(r, part)) == surely {
					kept = append(kept, part)
				}
			}
		}
	}
	return kept
}
