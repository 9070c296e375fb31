package proxy_test

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/sealgate/sealgate/e2e/testkit"
	"github.com/sealgate/sealgate/trust"
)

// TestModelOfHistory moves tags, the clock and the rules at random. The oracle is the manual's account, and exact.
func TestModelOfHistory(t *testing.T) {
	for seed := range *modelSeeds {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			m := newHistoryModel(t, seed)
			steps := []func(){
				m.pullTag, m.pullTag, m.pullTag, m.pullTag, m.pullDigest, m.moveTag, m.moveTag, m.passTime, m.passTime,
				m.changeRules, m.remove, m.prune,
			}
			for range 100 {
				steps[m.random.IntN(len(steps))]()
				if t.Failed() {
					t.Fatalf("after these steps:\n%s", strings.Join(m.steps, "\n"))
				}
			}
		})
	}
}

const immutableTag = "1.2.3"

var modelTags = []string{"latest", immutableTag}

type build struct {
	testkit.Image
	signed, gone bool
	firstSeen    map[string]int // the day, by tag; "" is in the repository
}

type historyModel struct {
	*rig
	random *rand.Rand
	steps  []string

	today            int
	builds           []*build
	names            map[string]*build
	named            map[string][]*build // in the order in which the tag last named them
	holder           *build              // of the immutable tag
	rule             trust.Rule
	pinned, recalled *build
}

func newHistoryModel(t *testing.T, seed uint64) *historyModel {
	r, _ := newTimedRig(t, asItIs)
	m := &historyModel{rig: r, random: rand.New(rand.NewPCG(seed, 1)), names: map[string]*build{}, named: map[string][]*build{}}
	for _, tag := range modelTags {
		m.name(tag, m.newBuild())
	}
	m.changeRules()
	return m
}

func (m *historyModel) oneIn(n int) bool { return m.random.IntN(n) == 0 }
func (m *historyModel) anyTag() string   { return modelTags[m.random.IntN(len(modelTags))] }

// anyBuild prefers the recent ones, which are those that may still be too new.
func (m *historyModel) anyBuild() *build {
	return m.builds[len(m.builds)-1-m.random.IntN(min(len(m.builds), 4))]
}

func (m *historyModel) note(format string, args ...any) {
	m.steps = append(m.steps, fmt.Sprintf("day %d: ", m.today)+fmt.Sprintf(format, args...))
}

func (b *build) String() string {
	if b == nil {
		return "nothing"
	}
	return fmt.Sprintf("%.6s (signed: %t)", b.Digest.Encoded(), b.signed)
}

func (m *historyModel) newBuild() *build {
	b := &build{Image: m.repo.PushIndex("", m.repo.PushImage("")), signed: !m.oneIn(4), firstSeen: map[string]int{}}
	if b.signed {
		m.key.Sign(m.repo, b.Image)
	}
	m.builds = append(m.builds, b)
	return b
}

func (m *historyModel) name(tag string, b *build) {
	m.retag(tag, b.Image)
	m.names[tag], b.gone = b, false
	m.note("%s names %s", tag, b)
	m.wait(0)
}

func (m *historyModel) moveTag() {
	if m.oneIn(3) {
		m.name(m.anyTag(), m.anyBuild())
	} else {
		m.name(m.anyTag(), m.newBuild())
	}
}

func (m *historyModel) remove() {
	if b := m.anyBuild(); !b.gone && b != m.names["latest"] && b != m.names[immutableTag] {
		m.repo.Remove(b.Image)
		b.gone = true
		m.note("%s is deleted", b)
		m.wait(0)
	}
}

func (m *historyModel) passTime() {
	days := 1 + m.random.IntN(2)
	m.today += days
	m.wait(time.Duration(days) * day)
}

func (m *historyModel) prune() {
	testkit.Must(m.proxy.Load().Prune(m.Context(), 0, 0))
	m.restart()
}

func (m *historyModel) changeRules() {
	m.rule = trust.Rule{Images: imagesNamed("**"), AllowUnsigned: true, Audit: m.oneIn(5)}
	if m.oneIn(2) {
		withKey(m.rig, &m.rule)
	}
	if !m.oneIn(5) {
		m.rule.MinAge, m.rule.PreviousWhileTooNew = minAge, !m.oneIn(3)
	}
	if m.rule.MinAge == 0 || m.oneIn(2) {
		m.rule.ImmutableTags = []string{"*.*.*"}
	}
	var rules []trust.Rule
	if m.pinned, m.recalled = nil, nil; m.oneIn(4) {
		m.recalled = m.anyBuild()
		rules = append(rules, trust.Rule{Images: pinOf(m.recalled.Image).Images, Deny: "recalled"})
	} else if m.oneIn(3) {
		m.pinned = m.anyBuild()
		rules = append(rules, pinOf(m.pinned.Image))
	}
	m.note("%s is pinned, %s is recalled, and the rule is %+v", m.pinned, m.recalled, m.rule)
	m.rules(append(rules, m.rule)...)
}

func (m *historyModel) see(b *build, tag string) {
	if _, known := b.firstSeen[tag]; !known {
		b.firstSeen[tag], m.named[tag] = m.today, append(m.named[tag], b)
	}
}

func (m *historyModel) isTooNew(b *build, tag string) bool {
	return b != m.pinned && m.rule.MinAge > 0 && m.today-max(b.firstSeen[""], b.firstSeen[tag]) < int(minAge/day)
}

func (m *historyModel) isHeld(tag string) bool {
	return tag == immutableTag && len(m.rule.ImmutableTags) > 0
}

// admits also does what a pull does to the history.
func (m *historyModel) admits(b *build, tag string) bool {
	m.see(b, "")
	m.see(b, tag)
	if b == m.recalled {
		return false
	}
	passes := b.signed || m.rule.AllowUnsigned || b == m.pinned
	meets := passes && !m.isTooNew(b, tag)
	if meets && m.isHeld(tag) && m.holder == nil {
		m.holder = b
	}
	mayHaveTag := !m.isHeld(tag) || m.holder == b || b == m.pinned
	return meets && mayHaveTag
}

func (m *historyModel) servedFor(b *build, tag string) (served *build, warned bool) {
	if i := slices.Index(m.named[tag], b); i >= 0 {
		m.named[tag] = append(slices.Delete(m.named[tag], i, i+1), b)
	}
	switch moved := m.isHeld(tag) && m.holder != nil && m.holder != b; {
	case m.admits(b, tag):
		return b, false
	case b == m.recalled:
		return nil, false
	case m.rule.Audit:
		return b, true
	case tag == "", moved, !m.rule.PreviousWhileTooNew, !m.isTooNew(b, tag):
		return nil, false
	}
	for _, earlier := range slices.Backward(m.named[tag]) {
		if earlier != b && !earlier.gone && !m.isTooNew(earlier, tag) && m.admits(earlier, tag) {
			return earlier, true
		}
	}
	return nil, false
}

func (m *historyModel) pullTag() {
	tag := m.anyTag()
	m.expect(m.tag(tag), m.names[tag], tag)
}

func (m *historyModel) pullDigest() {
	if b := m.anyBuild(); !b.gone {
		m.expect(m.manifest(b.Image), b, "")
	}
}

func (m *historyModel) expect(got reply, b *build, tag string) {
	want, warned := m.servedFor(b, tag)
	m.note("%s as %q should serve %s, and gave %d with %.6s", b, tag, want, got.status, digest.FromBytes(got.body).Encoded())
	if want == nil {
		got.is(http.StatusForbidden)
		return
	}
	if warning := got.serves(want.Digest).header.Get("Warning"); warned != (warning != "") {
		m.Errorf("the warning is %q", warning)
	}
	child := want.Children[0]
	m.manifest(child).serves(child.Digest)
	m.blob(child.Layer).serves(child.Layer.Digest)
}
