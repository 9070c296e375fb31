package proxy_test

import (
	"slices"

	"github.com/sealgate/sealgate/e2e/testkit"
)

// node is an image or an index of the model.
type node struct {
	testkit.Image
	tag      string
	children []*node
}

func (n *node) reaches(other *node) bool {
	return slices.ContainsFunc(n.children, func(child *node) bool { return child == other || child.reaches(other) })
}

// modelRule pins a node, or with none matches everything.
type modelRule struct {
	pins                       *node
	deny, allowUnsigned, audit bool
	checkChildren, perPlatform bool
	key                        int
}

func (r modelRule) isRecall() bool { return r.deny && r.pins != nil }

type signedBy struct {
	node *node
	key  int
}

// oracle is the manual's account of what is served, with no cache, budget or shortcut.
type oracle struct {
	rules      []modelRule // the last matches everything
	signatures map[signedBy]bool
	pulled     []*node // the indexes that are known to have been served
	readable   []*node // the recalled indexes whose entries can be read
}

// ruleOf returns the number of n's rule among those that count.
func (o oracle) ruleOf(n *node, counts func(modelRule) bool) int {
	return slices.IndexFunc(o.rules, func(r modelRule) bool { return (r.pins == nil || r.pins == n) && counts(r) })
}

func anyRule(modelRule) bool      { return true }
func notOnTrial(r modelRule) bool { return !r.isRecall() || !r.audit }

// recalledBy returns the number of the first enforced recall that reaches n, or -1.
func (o oracle) recalledBy(n *node) int {
	own := o.ruleOf(n, anyRule)
	for i, r := range o.rules {
		exempt := own < i && !o.rules[own].deny
		listed := r.pins != nil && r.pins.reaches(n) && slices.Contains(o.readable, r.pins)
		if r.isRecall() && !r.audit && !exempt && (r.pins == n || listed) {
			return i
		}
	}
	return -1
}

// meetsWhole reports whether n meets a rule in a way that also admits what n lists.
func (o oracle) meetsWhole(n *node, r modelRule) bool {
	if r.deny || r.allowUnsigned {
		return r.allowUnsigned
	}
	fails := func(child *node) bool { return !o.meetsAsEntry(child, r) }
	byChildren := r.checkChildren && len(n.children) > 0 && !slices.ContainsFunc(n.children, fails)
	return o.signatures[signedBy{n, r.key}] || byChildren
}

func (o oracle) meets(n *node, r modelRule) bool {
	passes := func(child *node) bool { return o.meetsAsEntry(child, r) }
	byOneChild := r.perPlatform && slices.ContainsFunc(n.children, passes)
	return o.meetsWhole(n, r) || byOneChild
}

func (o oracle) meetsAsEntry(n *node, r modelRule) bool {
	return !o.rules[o.ruleOf(n, notOnTrial)].isRecall() && o.meets(n, r)
}

func (o oracle) admits(n *node) bool        { return o.admitsIf(n, o.meets) }
func (o oracle) admitsEntries(n *node) bool { return o.admitsIf(n, o.meetsWhole) }

func (o oracle) admitsIf(n *node, meets func(*node, modelRule) bool) bool {
	vouches := func(index *node) bool { return slices.Contains(index.children, n) && o.admitsEntries(index) }
	return o.recalledBy(n) < 0 && (meets(n, o.rules[o.ruleOf(n, notOnTrial)]) || slices.ContainsFunc(o.pulled, vouches))
}

func (o oracle) serves(n *node) bool {
	own, recall := o.ruleOf(n, anyRule), o.recalledBy(n)
	if recall >= 0 {
		return own < recall && o.rules[own].isRecall() && o.rules[own].audit
	}
	return o.admits(n) || o.rules[own].audit
}

// servesLayer reports whether one of the manifests is served and lists n's layer.
func (o oracle) servesLayer(n *node, manifests []*node) bool {
	grants := func(other *node) bool { return other.Layer.Digest == n.Layer.Digest && o.serves(other) }
	return slices.ContainsFunc(manifests, grants)
}
