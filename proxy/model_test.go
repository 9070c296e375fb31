package proxy_test

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sealgate/sealgate/e2e/testkit"
	"github.com/sealgate/sealgate/proxy"
	"github.com/sealgate/sealgate/trust"
)

var modelSeeds = flag.Uint64("model.seeds", 10, "how many random worlds TestModel tries")

// TestModel puts a proxy, and an offline mirror that it exports to, through random steps. What a proxy has
// happened to link is not all visible, so each answer must lie between two oracles: one that knows only
// what is certain, and one that knows all that is possible. Each seed's images are then served once more,
// by an upstream that tells its clients' logins apart.
func TestModel(t *testing.T) {
	for seed := range *modelSeeds {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			m := newModel(t, seed)
			m.walk(80,
				m.pullOutside, m.pullOutside, m.pullOutside, m.pullInside, m.pullInside, m.carry, m.carry,
				m.renew, m.changeRules, m.changeRules, m.signAgain, m.restart, m.prune,
			)
		})
		t.Run(fmt.Sprint("logins, seed ", seed), func(t *testing.T) {
			m := newLoginModel(t, seed)
			m.walk(60,
				m.everyoneAsks, m.everyoneAsks, m.everyoneAsks, m.everyoneAsksAgain, m.everyoneAsksAgain, m.askTheLiar,
				m.changeRight, m.changeRight, m.throttle, m.outage, m.outage, m.changeBehindAThrottledLogin,
				m.moveTag, m.changeSignature, m.changePolicy, m.changeLifetimes, m.passTime,
			)
		})
	}
}

// walk takes n of the steps at random, and stops at the first that fails.
func (m *model) walk(n int, steps ...func()) {
	for range n {
		pick(m, steps)()
		if m.Failed() {
			m.Fatalf("after these steps:\n%s", strings.Join(m.steps, "\n"))
		}
	}
}

type model struct {
	*testing.T
	random          *rand.Rand
	steps           []string
	nodes           []*node
	keys            []testkit.CosignKey
	rules           []modelRule
	outside, inside *side
}

// side is a proxy with what is certain about its store.
type side struct {
	*rig
	signatures map[signedBy]bool
	pulled     []*node // served, and so linked
	manifests  []*node
	layers     []*node // whose layer it can get
}

func newModel(t *testing.T, seed uint64) *model {
	m := &model{T: t, random: rand.New(rand.NewPCG(seed, 0)), keys: []testkit.CosignKey{testkit.NewCosignKey(), testkit.NewCosignKey()}}
	m.outside = &side{rig: newRig(t), signatures: map[signedBy]bool{}}
	m.outside.options.Cache.StaleIfError = 0 // on a busy machine, stale records would stand in
	m.inside = &side{rig: &rig{T: t, options: m.outside.options}, signatures: map[signedBy]bool{}}
	m.inside.options.Upstreams = []proxy.Upstream{{Name: rigHost, Offline: true}}
	m.inside.options.Cache.Dir, m.inside.options.Cache.RefusalTTL = t.TempDir(), 0 // an import counts at once
	m.inside.start()

	for i := range 7 {
		m.addNode(fmt.Sprint("n", i), i >= 4)
	}
	m.outside.manifests, m.outside.layers = m.nodes, m.nodes
	for range 5 {
		m.sign(pick(m, m.nodes), m.random.IntN(len(m.keys)))
	}
	m.changeRules()
	return m
}

func pick[T any](m *model, items []T) T { return items[m.random.IntN(len(items))] }

func (m *model) oneIn(n int) bool { return m.random.IntN(n) == 0 }

func (m *model) note(format string, args ...any) {
	m.steps = append(m.steps, fmt.Sprintf(format, args...))
}

func (m *model) addNode(tag string, isIndex bool) {
	n, repo := &node{tag: tag}, m.outside.repo
	switch {
	case isIndex:
		var entries []testkit.Image
		for _, i := range m.random.Perm(len(m.nodes))[:2] {
			n.children, entries = append(n.children, m.nodes[i]), append(entries, m.nodes[i].Image)
		}
		n.Image = repo.PushRaw(tag, ocispec.MediaTypeImageIndex, testkit.JSON(map[string]any{
			"schemaVersion": 2, "annotations": map[string]string{"name": tag},
			"manifests": []ocispec.Descriptor{entries[0].Descriptor, entries[1].Descriptor},
		}))
		m.note("%s lists %s and %s", tag, n.children[0].tag, n.children[1].tag)
	case len(m.nodes) > 0 && m.oneIn(3):
		base := pick(m, m.nodes)
		n.Image = repo.PushManifest(tag, ocispec.Manifest{Layers: []ocispec.Descriptor{base.Layer}, Annotations: map[string]string{"name": tag}})
		m.note("%s has the layer of %s", tag, base.tag)
	default:
		n.Image = repo.PushImage(tag)
	}
	if !isIndex {
		n.Platform = &ocispec.Platform{OS: "linux", Architecture: tag}
	}
	m.nodes = append(m.nodes, n)
}

// sign replaces the node's signature with one by the key.
func (m *model) sign(n *node, key int) {
	repo := m.outside.repo
	layer := m.keys[key].Layer(repo, testkit.CosignPayload(n.Digest, rigApp, nil))
	repo.PushManifest(testkit.CosignTag(n.Image, "sig"), ocispec.Manifest{Layers: []ocispec.Descriptor{layer}})
	for other := range m.keys {
		m.outside.signatures[signedBy{n, other}] = other == key
	}
	m.note("%s is signed by key %d alone", n.tag, key)
}

func (m *model) signAgain() {
	m.sign(pick(m, m.nodes), m.random.IntN(len(m.keys)))
	m.outside.age(2 * time.Hour)
}

func (m *model) changeRules() {
	var pinned []*node
	for _, i := range m.random.Perm(len(m.nodes))[:m.random.IntN(3)] {
		pinned = append(pinned, m.nodes[i])
	}
	var rules []modelRule
	for _, n := range append(pinned, nil) {
		r := modelRule{pins: n, deny: n != nil && m.oneIn(2), audit: m.oneIn(4), checkChildren: m.oneIn(3), key: m.random.IntN(len(m.keys))}
		r.allowUnsigned = n != nil && !r.deny && m.oneIn(3)
		r.perPlatform = !r.checkChildren && !r.deny && !r.allowUnsigned && m.oneIn(2)
		rules = append(rules, r)
	}
	m.setRules(rules...)
}

func (m *model) setRules(rules ...modelRule) {
	var built []trust.Rule
	m.rules = nil
	for _, r := range rules {
		built = append(built, m.realRule(r))
		m.rules = append(m.rules, r)
	}
	m.outside.rules(built...)
	m.inside.rules(built...)
}

// renew has a node signed again, and carried under a rule that asks for the new signature.
func (m *model) renew() {
	n, key := pick(m, m.nodes), m.random.IntN(len(m.keys))
	m.sign(n, key)
	m.outside.age(2 * time.Hour)
	before := m.rules
	m.setRules(modelRule{key: key})
	m.carryNode(n)
	m.setRules(before...)
}

func (m *model) realRule(r modelRule) trust.Rule {
	rule, name := trust.Rule{Images: imagesNamed("**"), Audit: r.audit, AllowUnsigned: r.allowUnsigned}, "all"
	if r.pins != nil {
		rule.Images, name = imagesNamed(rigApp+"@"+r.pins.Digest.String()), r.pins.tag
	}
	if r.deny {
		rule.Deny = "recalled"
	} else if !r.allowUnsigned {
		rule.Require, rule.CheckChildren, rule.PerPlatform = keyRule(m.keys[r.key]).Require, r.checkChildren, r.perPlatform
	}
	m.note("rule %d, for %s: %+v", len(m.rules)+1, name, r)
	return rule
}

func (m *model) restart() {
	m.note("restart")
	m.outside.restart()
	m.inside.restart()
}

func (m *model) prune() {
	m.note("prune")
	for _, s := range []*side{m.outside, m.inside} {
		testkit.Must(s.proxy.Load().Prune(m.Context(), 0, 0))
		if _, broken, err := s.proxy.Load().CheckStore(m.Context(), nil); len(broken) > 0 || err != nil {
			m.Errorf("the check found %v, %v", broken, err)
		}
	}
	m.restart()
	m.outside.pulled = nil
}

// bounds returns the oracles of what the side must serve, and of what it may.
func (m *model) bounds(s *side) (must, may oracle) {
	must = oracle{rules: m.rules, signatures: s.signatures, pulled: s.pulled, readable: m.nodes}
	may = oracle{rules: m.rules, signatures: s.signatures, pulled: m.nodes, readable: s.manifests}
	return must, may
}

func (m *model) expect(got reply, must, may bool) {
	served := got.status == http.StatusOK && got.cut == nil
	switch {
	case served && !may:
		m.Errorf("%s is wrongly served", got.asked)
	case !served && must, got.status >= http.StatusInternalServerError:
		m.Errorf("%s is wrongly withheld: %d %s", got.asked, got.status, got.body)
	}
}

func (m *model) pullOutside() { m.pull("outside", m.outside, pick(m, m.nodes)) }

func (m *model) pullInside() {
	for _, n := range m.nodes {
		m.pull("inside", m.inside, n)
	}
}

func (m *model) pull(where string, s *side, n *node) {
	reference := n.Digest.String()
	if s == m.outside && m.oneIn(2) {
		reference = n.tag
	}
	must, may := m.bounds(s)
	if m.random.IntN(4) > 0 { // a client may have the manifest already
		got := s.tag(reference)
		m.note("%s, %s as %.12s: %d", where, n.tag, reference, got.status)
		m.expect(got, must.serves(n) && slices.Contains(s.manifests, n), may.serves(n))
		if got.status == http.StatusOK {
			s.pulled = append(s.pulled, n)
			m.expectWarning(got, may.admits(n))
		}
	}
	if len(n.children) == 0 {
		got := s.blob(n.Layer)
		m.note("%s, the layer of %s: %d", where, n.tag, got.status)
		certain := must.servesLayer(n, s.pulled) && slices.Contains(s.layers, n)
		m.expect(got, certain, may.servesLayer(n, m.nodes))
	}
}

func (m *model) expectWarning(got reply, mayBeAdmitted bool) {
	if !mayBeAdmitted && got.header.Get("Warning") == "" {
		m.Errorf("%s is served by audit mode with no warning", got.asked)
	}
}

func (m *model) carry() { m.carryNode(pick(m, m.nodes)) }

// carryNode exports a node, perhaps for one platform, and imports it.
func (m *model) carryNode(n *node) {
	options := selecting(":" + n.tag)
	options.Output = filepath.Join(m.TempDir(), "images.tar")
	var only *node
	if len(n.children) > 0 && m.random.IntN(3) > 0 {
		if child := pick(m, n.children); child.Platform != nil {
			only, options.Platforms = child, []string{"linux/" + child.tag}
		}
	}
	alone := oracle{rules: m.rules, signatures: m.outside.signatures, readable: m.nodes}
	_, err := m.outside.proxy.Load().Export(m.Context(), options)
	m.note("export %s %v: %v", n.tag, options.Platforms, err)
	if (err == nil) != alone.serves(n) {
		m.Errorf("the export of %s gave %v", n.tag, err)
	}
	if err == nil {
		m.inside.imports(options.Output)
		m.noteImport(n, func(part *node) bool {
			wanted := only == nil || part == only || part.Platform == nil
			admitted := alone.admitsEntries(n) || alone.admits(part)
			return part == n || (wanted && admitted && alone.recalledBy(part) < 0)
		})
	}
}

// noteImport records that all of n's manifests and signatures are inside, and the layers that travelled.
func (m *model) noteImport(n *node, travels func(*node) bool) {
	s := m.inside
	s.manifests, s.pulled = append(s.manifests, n), append(s.pulled, n)
	for signature, exists := range m.outside.signatures {
		if exists && signature.node == n {
			s.signatures[signature] = true
		}
	}
	if travels(n) {
		s.layers = append(s.layers, n)
	}
	for _, child := range n.children {
		m.noteImport(child, func(part *node) bool { return travels(n) && travels(part) })
	}
}
