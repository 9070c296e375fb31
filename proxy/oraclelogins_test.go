package proxy_test

import "time"

// right is what an upstream lets a login do in a repository. Neither right implies the other.
type right string

const (
	toPull right = "pull"
	toList right = "list"
)

// account is a login of the model: how the upstream treats it, and what the proxy has learnt of that.
type account struct {
	name   string
	header []string // as the client sends it to the proxy

	granted   map[right]bool
	refusal   int // the status for what is not granted; 200 is a sign-on page
	throttled bool

	perhapsProved map[right]bool // since the last restart, and not seen to be withdrawn
	surelyProved  map[right]bool // since the last restart, and not withdrawn
}

// lifetimes is how long the proxy believes an answer, and how much longer that may stand in. No test runs for
// as long as either, unless it is zero.
type lifetimes struct{ ttl, staleIfError time.Duration }

// accessOracle is the manual's account of who may read what. No answer depends on any other login's state.
type accessOracle struct {
	lifetimes
	down bool
	// lagging means that the machine was so slow that the proxy may have taken the upstream for down.
	lagging bool
}

func (o accessOracle) reaches(a *account) bool { return !o.down && !a.throttled }

// answers reports whether the proxy is sure to hear what the upstream has to say to the login.
func (o accessOracle) answers(a *account) bool { return o.reaches(a) && !o.lagging }

// accepts reports whether the login is owed today's truth.
func (o accessOracle) accepts(a *account, r right) bool { return o.answers(a) && a.granted[r] }

func (o accessOracle) mayGetStale(a *account) bool { return o.staleIfError > 0 && !o.answers(a) }

// mayRead reports whether the login may learn anything of the repository, even the reason for a refusal.
func (o accessOracle) mayRead(a *account, r right) bool {
	if o.reaches(a) && a.granted[r] {
		return true
	}
	stillCounts := o.ttl > 0 || o.mayGetStale(a)
	return a.perhapsProved[r] && stillCounts
}

// isOwedTheCache reports whether what is stored must stand in for an upstream that does not answer the login.
func (o accessOracle) isOwedTheCache(a *account, r right) bool {
	return o.mayGetStale(a) && a.surelyProved[r]
}

// learn records what the proxy found out about the login from one request.
func (o accessOracle) learn(a *account, q question) {
	if !o.reaches(a) {
		return
	}
	if a.granted[toList] { // the proxy may list the tags, to tell a hidden 404 from a true one
		a.perhapsProved[toList] = true
	}
	if q.needs == toPull && !a.granted[toPull] { // a refusal of content ends every right, in case all are withdrawn
		clear(a.surelyProved)
	}
	switch {
	case a.granted[q.needs]:
		a.perhapsProved[q.needs] = true
		if o.answers(a) && q.kind != aLayer { // some registries give a blob to whoever knows its digest
			a.surelyProved[q.needs] = true
		}
	case o.answers(a) && o.ttl == 0:
		delete(a.perhapsProved, q.needs)
	}
}
