package proxy_test

import (
	"bytes"
	"maps"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/sealgate/sealgate/e2e/testkit"
)

const (
	movingTag  = "latest"
	pageStatus = http.StatusOK      // of a sign-on page
	ages       = 10_000 * time.Hour // longer than all the time that a model lets pass
)

var refusals = []int{http.StatusUnauthorized, http.StatusForbidden, http.StatusNotFound, pageStatus}

// loginModel is a model whose upstream uses its clients' logins. Whenever the upstream's content changes, the
// lifetimes end, so a login that the upstream answers is always owed today's truth.
type loginModel struct {
	*model
	mu sync.Mutex // for changes to what the upstream's goroutines read
	accessOracle

	owner    *account // never loses a right
	members  []*account
	everyone []*account // also the anonymous
	liar     *liar

	described  *node   // the one that has a referrer
	tagged     []*node // all that the moving tag has named, today's last
	everSigned map[signedBy]bool
	asked      []question
	cached     map[question]bool // served since the last change of content or policy
	hadOutage  bool              // since the last restart, so the upstream's status may show an error
}

type questionKind int

const (
	aManifest questionKind = iota
	aLayer
	theReferrers
	theReferrersTag
	theTags
)

// question is a request within the repository. It has no node if it is for the moving tag, or for the tags.
type question struct {
	kind  questionKind
	needs right
	node  *node
	path  string
	name  string // which, unlike a digest, is the same in every run
}

var (
	forMovingTag = question{kind: aManifest, needs: toPull, path: "manifests/" + movingTag, name: movingTag}
	forTags      = question{kind: theTags, needs: toList, path: "tags/list", name: "the tags"}
)

func forTag(n *node) question { return question{aManifest, toPull, n, "manifests/" + n.tag, n.tag} }

func forDigest(n *node) question {
	return question{aManifest, toPull, n, "manifests/" + n.Digest.String(), n.tag + " by digest"}
}

func forLayer(n *node) question {
	return question{aLayer, toPull, n, "blobs/" + n.Layer.Digest.String(), "the layer of " + n.tag}
}

func forReferrers(n *node) question {
	return question{theReferrers, toPull, n, "referrers/" + n.Digest.String(), "the referrers of " + n.tag}
}

func forReferrersTag(n *node) question {
	return question{theReferrersTag, toPull, n, "manifests/sha256-" + n.Digest.Encoded(), "the referrers tag of " + n.tag}
}

func newLoginModel(t *testing.T, seed uint64) *loginModel {
	m := &loginModel{model: newModel(t, seed), cached: map[question]bool{}, asked: []question{forMovingTag}}
	m.changePolicy()
	m.everSigned = maps.Clone(m.outside.signatures)
	m.described = pick(m.model, m.nodes)
	testkit.NewCosignKey().SignBundle(m.outside.repo, m.described.Image) // by a key that no rule knows
	m.liar = newLiar(m.model)
	m.outside.options.Upstreams[0].FromClient = true
	m.outside.options.Upstreams = append(m.outside.options.Upstreams, m.liar.upstream())
	m.setLifetimes(lifetimes{ttl: time.Hour, staleIfError: ages})

	m.owner = m.newAccount("owner", toPull, toList)
	m.members = []*account{m.newAccount("puller", toPull), m.newAccount("lister", toList), m.newAccount("stranger")}
	anonymous := m.newAccount("anonymous")
	anonymous.header = nil
	m.everyone = append([]*account{m.owner, anonymous}, m.members...)
	m.outside.registry.SetFault(m.guard)
	m.moveTag()
	return m
}

func (m *loginModel) newAccount(name string, rights ...right) *account {
	a := &account{
		name: name, header: m.outside.token(name+":secret", "pull"), refusal: pick(m.model, refusals),
		granted: map[right]bool{}, perhapsProved: map[right]bool{}, surelyProved: map[right]bool{},
	}
	for _, r := range rights {
		a.granted[r] = true
	}
	m.note("%s may %v, and is refused with %d", name, rights, a.refusal)
	return a
}

// guard is the upstream's access control.
func (m *loginModel) guard(w http.ResponseWriter, r *http.Request, next http.Handler) {
	status, isLetIn := m.treatmentOf(r)
	switch {
	case isLetIn:
		next.ServeHTTP(w, r)
		return
	case status == http.StatusUnauthorized:
		w.Header().Set("WWW-Authenticate", `Basic realm="upstream"`)
	case status == http.StatusTooManyRequests:
		w.Header().Set("Retry-After", "3600") // too long for a retry to wait
	case status == pageStatus:
		_, _ = w.Write([]byte("<html>Sign in</html>"))
		return
	}
	w.WriteHeader(status)
}

func (m *loginModel) treatmentOf(r *http.Request) (status int, isLetIn bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	name, _, _ := r.BasicAuth()
	i := slices.IndexFunc(m.everyone, func(a *account) bool { return a.name == name })
	needed := toPull
	if strings.HasSuffix(r.URL.Path, "/tags/list") {
		needed = toList
	}
	switch {
	case m.down:
		return http.StatusProxyAuthRequired, false // an outage that is not retried
	case i < 0:
		return http.StatusUnauthorized, false
	case m.everyone[i].throttled:
		return http.StatusTooManyRequests, false
	}
	return m.everyone[i].refusal, m.everyone[i].granted[needed]
}

func (m *loginModel) atUpstream(change func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	change()
}

func (m *loginModel) changeRight() {
	a, r, refusal := pick(m.model, m.members), pick(m.model, []right{toPull, toPull, toList}), pick(m.model, refusals)
	m.setRight(a, r, !a.granted[r], refusal)
}

func (m *loginModel) setRight(a *account, r right, granted bool, refusal int) {
	m.note("%s may %s: %t, and is refused with %d", a.name, r, granted, refusal)
	m.atUpstream(func() { a.granted[r], a.refusal = granted, refusal })
	if granted {
		m.outside.reload() // or the login's own refusals would last for refusalTTL
	} else {
		delete(a.surelyProved, r)
	}
	m.allowForBelieved404s()
}

// allowForBelieved404s gives up on the cache while a login that may still count as accepted is answered with
// 404. The proxy cannot tell that from a deletion.
func (m *loginModel) allowForBelieved404s() {
	if slices.ContainsFunc(m.members, func(a *account) bool {
		lost := func(r right) bool { return a.perhapsProved[r] && !a.granted[r] }
		return a.refusal == http.StatusNotFound && slices.ContainsFunc([]right{toPull, toList}, lost)
	}) {
		clear(m.cached)
	}
}

func (m *loginModel) throttle() {
	m.throttleLogin(pick(m.model, append([]*account{m.owner}, m.members...)))
}

// throttleLogin lasts until time passes.
func (m *loginModel) throttleLogin(a *account) {
	m.note("%s is throttled", a.name)
	m.atUpstream(func() { a.throttled = true })
}

// outage has everyone repeat the last questions while the upstream is down.
func (m *loginModel) outage() {
	m.note("the upstream is down")
	m.hadOutage = true
	m.atUpstream(func() { m.down = true })
	for _, q := range m.lastQuestions() {
		m.askInTurn(q)
	}
	m.note("the upstream is back")
	m.atUpstream(func() { m.down = false })
	m.outside.reload() // or each login would keep its stand-ins for a few seconds
}

func (m *loginModel) moveTag() { m.moveTagTo(pick(m.model, m.nodes)) }

func (m *loginModel) moveTagTo(n *node) {
	m.note("%s names %s", movingTag, n.tag)
	m.outside.repo.PushRaw(movingTag, n.MediaType, n.Raw)
	m.tagged = append(m.tagged, n)
	m.contentChanged()
}

func (m *loginModel) changeSignature() {
	if n := pick(m.model, m.nodes); m.oneIn(3) {
		m.removeSignature(n)
	} else {
		m.signForTheLastRule(n)
	}
}

func (m *loginModel) signForTheLastRule(n *node) {
	key := m.rules[len(m.rules)-1].key
	m.sign(n, key)
	m.everSigned[signedBy{n, key}] = true
	m.contentChanged()
}

func (m *loginModel) removeSignature(n *node) {
	m.note("%s is signed by no key", n.tag)
	for key := range m.keys {
		if m.outside.signatures[signedBy{n, key}] {
			signature := testkit.Must(m.outside.repo.Resolve(m.Context(), testkit.CosignTag(n.Image, "sig")))
			m.outside.repo.Remove(testkit.Image{Descriptor: signature})
		}
		delete(m.outside.signatures, signedBy{n, key})
	}
	m.contentChanged()
}

func (m *loginModel) contentChanged() {
	clear(m.cached)
	if m.ttl > 0 {
		m.passTime()
	} else {
		m.outside.reload() // so that no later request joins a look-up from before the change
	}
}

// passTime ends the lifetimes of the records and every Retry-After. It takes a restart, which forgets all rights.
func (m *loginModel) passTime() {
	m.note("two hours pass, and the proxy restarts")
	m.outside.age(2 * time.Hour)
	m.lagging, m.hadOutage = false, false
	for _, a := range m.everyone {
		m.atUpstream(func() { a.throttled = false })
		clear(a.perhapsProved)
		clear(a.surelyProved)
	}
}

func (m *loginModel) changePolicy() {
	m.putInForce(m.drawRules(), m.outside)
	clear(m.cached) // other rules may need evidence that was never fetched
}

func (m *loginModel) changeLifetimes() {
	m.setLifetimes(pick(m.model, []lifetimes{{time.Hour, ages}, {0, ages}, {0, ages}, {0, 0}}))
}

func (m *loginModel) setLifetimes(l lifetimes) {
	if l.ttl > m.ttl {
		m.passTime() // or records from before a change would be fresh again
	}
	m.note("answers are believed for %s, and stand in for %s", l.ttl, l.staleIfError)
	m.lifetimes = l
	cache := &m.outside.options.Cache
	cache.TagTTL, cache.VerdictTTL, cache.RefusalTTL, cache.StaleIfError = l.ttl, l.ttl, l.ttl, l.staleIfError
	m.outside.reload()
}

// changeBehindAThrottledLogin has one login served from stale records just before the others ask. Single
// steps would seldom line up so.
func (m *loginModel) changeBehindAThrottledLogin() {
	order := m.random.Perm(len(m.nodes))
	n, other, slowed := m.nodes[order[0]], m.nodes[order[1]], pick(m.model, m.members)
	m.setLifetimes(lifetimes{ttl: time.Hour, staleIfError: ages})
	m.setRight(slowed, toPull, true, slowed.refusal)
	m.signForTheLastRule(n)
	m.moveTagTo(n)
	questions := []question{forMovingTag, forDigest(n)}
	if len(n.children) == 0 {
		questions = append(questions, forLayer(n))
	}
	for _, q := range questions {
		m.ask(m.owner, q)
	}
	if m.oneIn(2) {
		m.moveTagTo(other)
	} else {
		m.removeSignature(n)
	}
	m.ask(slowed, forDigest(other)) // proves its right
	m.throttleLogin(slowed)
	for _, q := range questions {
		m.ask(slowed, q)
		m.askInTurn(q)
	}
}

func (m *loginModel) everyoneAsks() {
	n := pick(m.model, m.nodes)
	choices := []question{forTag(n), forDigest(n), forMovingTag, forReferrers(m.described), forReferrersTag(m.described), forTags}
	questions := []question{pick(m.model, choices)}
	if len(n.children) == 0 {
		questions = append(questions, forLayer(n))
	}
	for _, q := range questions {
		m.askInTurn(q)
	}
	m.asked = append(m.asked, questions...)
}

func (m *loginModel) everyoneAsksAgain() { m.askInTurn(pick(m.model, m.lastQuestions())) }

func (m *loginModel) lastQuestions() []question { return m.asked[max(0, len(m.asked)-3):] }

func (m *loginModel) askInTurn(q question) {
	for _, i := range m.random.Perm(len(m.everyone)) {
		m.ask(m.everyone[i], q)
	}
}

func (m *loginModel) ask(a *account, q question) {
	if m.Failed() {
		return // the first wrong answer stays the last step
	}
	started := time.Now()
	got := m.outside.get(q.path, a.header...)
	if q.kind == theReferrers && bytes.Contains(got.body, []byte(`"manifests":[]`)) {
		got.status = http.StatusNotFound // as this API spells it
	}
	got.asked = a.name + "'s request for " + q.name
	m.note("%s: %d", got.asked, got.status)
	m.allowForSlowness(a, time.Since(started))

	m.checkAccess(a, q, got)
	if got.isServed() {
		m.checkServed(a, q, got)
	} else {
		m.checkWithheld(a, q, got)
	}
	m.checkHealth()

	if got.isServed() && m.accepts(a, q.needs) {
		m.cached[q] = true
		if q.kind == aManifest {
			m.outside.local.linked.add(surely, m.subjectOf(q))
		}
	}
	m.learn(a, q)
	m.allowForBelieved404s()
}

func (p reply) isServed() bool { return p.status == http.StatusOK && p.cut == nil }

// allowForSlowness widens the bounds, and changes no step, if a request took so long that the proxy may have
// stopped waiting. That is 1.2 s, or 0.3 s for a failure, after which it is impatient for a while.
func (m *loginModel) allowForSlowness(a *account, took time.Duration) {
	patience := time.Second
	if !m.reaches(a) {
		patience = 300 * time.Millisecond
	}
	if took >= patience && !m.lagging {
		m.note("that took %s, so stale records may stand in until the next restart", took)
		m.lagging = true
	}
}

// subjectOf returns the node that a question is about today.
func (m *loginModel) subjectOf(q question) *node {
	if q == forMovingTag {
		return m.tagged[len(m.tagged)-1]
	}
	return q.node
}

func (m *loginModel) checkAccess(a *account, q question, got reply) {
	revealing := got.status == http.StatusOK || got.status == http.StatusForbidden
	switch {
	case revealing && !m.mayRead(a, q.needs):
		m.Errorf("%s gets %d, with no right to %s", got.asked, got.status, q.needs)
	case got.status == http.StatusTooManyRequests && !a.throttled:
		m.Errorf("%s gets another login's 429", got.asked)
	case got.status == http.StatusTooManyRequests && got.header.Get("Retry-After") == "":
		m.Errorf("%s gets 429 with no Retry-After", got.asked)
	}
}

func (m *loginModel) checkServed(a *account, q question, got reply) {
	o := m.policyOracle()
	candidates := []*node{m.subjectOf(q)}
	if m.mayGetStale(a) {
		o.signatures = m.everSigned
		if q == forMovingTag {
			candidates = m.tagged
		}
	}
	sent := digest.FromBytes(got.body)
	switch q.kind {
	case aManifest:
		if i := slices.IndexFunc(candidates, func(n *node) bool { return n.Digest == sent }); i < 0 {
			m.Errorf("%s gets another image than %s", got.asked, m.subjectOf(q).tag)
		} else if o.serves(candidates[i]) == no {
			m.Errorf("%s is wrongly served", got.asked)
		}
	case aLayer:
		if sent != q.node.Layer.Digest || o.servesLayer(q.node) == no {
			m.Errorf("%s is wrongly served", got.asked)
		}
	case theReferrersTag: // which audit mode serves as it would any tag
		if o.serves(q.node) == no && !m.rules[len(m.rules)-1].audit {
			m.Errorf("%s is wrongly served", got.asked)
		}
	case theReferrers:
		if o.serves(q.node) == no {
			m.Errorf("%s is wrongly served", got.asked)
		}
	case theTags:
		got.is(http.StatusOK, `"`+movingTag+`"`)
	}
}

func (m *loginModel) checkWithheld(a *account, q question, got reply) {
	isVerdict := got.status == http.StatusForbidden || got.status == http.StatusNotFound
	switch {
	case m.accepts(a, q.needs) && !isVerdict, m.accepts(a, q.needs) && m.policyServes(q):
		m.Errorf("%s is wrongly withheld: %d %s", got.asked, got.status, got.body)
	case m.isOwedTheCache(a, q.needs) && m.cached[q] && m.policyServes(q):
		m.Errorf("%s gets no stand-in from the cache: %d %s", got.asked, got.status, got.body)
	}
}

// policyOracle allows that any login's request has linked any manifest.
func (m *loginModel) policyOracle() oracle {
	o := oracle{source: m.outside.source, rules: m.rules, linked: maps.Clone(m.outside.local.linked)}
	o.linked.add(perhaps, m.nodes...)
	return o
}

// policyServes reports whether a login with the right is sure to be served today.
func (m *loginModel) policyServes(q question) bool {
	o := m.policyOracle()
	switch q.kind {
	case theTags:
		return true
	case theReferrersTag: // an empty list is a 404
		return false
	case aLayer:
		return o.servesLayer(q.node) == surely
	case theReferrers: // the referrer has its own rule's mode, and that is the last rule
		isAudited := m.rules[len(m.rules)-1].audit
		return o.admits(q.node, itself) == surely || o.serves(q.node) == surely && isAudited
	}
	return o.serves(m.subjectOf(q)) == surely
}

func (m *loginModel) checkHealth() {
	if problem := m.outside.proxy.Load().Status().Upstreams[0].Error; problem != "" && !m.hadOutage {
		m.Errorf("the upstream is well, and its status says: %s", problem)
	}
}

// askTheLiar has the owner fill the cache with a node, and someone else ask for it under the liar's name.
func (m *loginModel) askTheLiar() {
	n, a := pick(m.model, m.nodes), pick(m.model, m.everyone)
	m.ask(m.owner, forDigest(n))
	if len(n.children) == 0 {
		m.ask(m.owner, forLayer(n))
	}
	m.liar.expectNothingOf(n, a)
}
