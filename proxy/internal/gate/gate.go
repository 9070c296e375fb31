// Package gate decides what may be served. It keeps verdicts in memory only, and lives as long as one
// policy: a reload makes a new gate, which works everything out again from the store.
package gate

import (
	"context"
	"errors"
	"strconv"
	"time"

	"github.com/maypok86/otter/v2"
	"github.com/opencontainers/go-digest"

	"github.com/sealgate/sealgate/proxy/internal/cache"
	"github.com/sealgate/sealgate/proxy/internal/evidence"
	"github.com/sealgate/sealgate/proxy/internal/flight"
	"github.com/sealgate/sealgate/signatures"
	"github.com/sealgate/sealgate/trust"
)

// The memory that answers, verdicts and grants may take, in estimated bytes.
const (
	answerMemory  = 16 << 20
	verdictMemory = 6 << 20
	grantMemory   = 6 << 20
)

// Options configure a gate.
type Options struct {
	Policy                         *trust.Policy
	Cache                          *cache.Cache
	Formats                        evidence.Formats
	TagTTL, VerdictTTL, RefusalTTL time.Duration
}

// Gate is safe for concurrent use.
type Gate struct {
	Options
	answers  *otter.Cache[request, *Answer] // only those that serve
	verdicts *otter.Cache[subject, Verdict] // on an image's own signatures
	grants   *otter.Cache[request, *Grant]  // only those that serve

	answering *flight.Group[request, *Answer]
	judging   *flight.Group[subject, Verdict]
	granting  *flight.Group[request, *Grant]
}

// request is a tag or digest in a repository.
type request struct{ repository, reference string }

// subject is an image under the tag that it was asked for by, if any.
type subject struct {
	repository, tag string
	digest          digest.Digest
}

// Verdict is a decision and how long it may be reused.
type Verdict struct {
	*trust.Decision
	Until time.Time
	depth int // how many manifests lie between this one and the one whose signatures count
}

func (v Verdict) live() bool { return time.Now().Before(v.Until) }

func (v Verdict) weight() uint32 { return 400 + reasonWeight(&v.Reason) }

func reasonWeight(r *trust.Reason) uint32 {
	weight := 150
	for _, finding := range r.Findings {
		weight += 200 + len(finding.Detail)
	}
	for i := range r.Reasons {
		weight += int(reasonWeight(&r.Reasons[i]))
	}
	return uint32(weight)
}

// Answer is the reply to a request for a manifest. If the verdict serves, the other fields are set.
type Answer struct {
	Verdict
	Body []byte
	// Header values, made once so that a warm request allocates none.
	ContentType, ContentLength, ContentDigest, ETag []string
}

func newAnswer(verdict Verdict, m *signatures.Manifest) *Answer {
	values := []string{m.MediaType, strconv.Itoa(len(m.Raw)), m.Digest.String(), `"` + m.Digest.String() + `"`}
	return &Answer{verdict, m.Raw, values[0:1:1], values[1:2:2], values[2:3:3], values[3:4:4]}
}

// Manifest parses the body again. Answers keep only bytes, which take a fraction of the memory.
func (a *Answer) Manifest() (*signatures.Manifest, error) {
	return signatures.ParseManifest(a.Body, a.Digest.Algorithm())
}

// New returns a gate that remembers nothing yet.
func New(options Options) *Gate {
	runner, timeout := options.Cache.Runner, options.Cache.Timeout
	return &Gate{
		Options: options,
		answers: otter.Must(&otter.Options[request, *Answer]{
			MaximumWeight: answerMemory,
			Weigher:       func(_ request, a *Answer) uint32 { return uint32(cap(a.Body)) + 400 + a.weight() }, //nolint:gosec // a few MiB at most
		}),
		verdicts: otter.Must(&otter.Options[subject, Verdict]{MaximumWeight: verdictMemory, Weigher: func(_ subject, v Verdict) uint32 { return v.weight() }}),
		grants:   otter.Must(&otter.Options[request, *Grant]{MaximumWeight: grantMemory, Weigher: func(_ request, g *Grant) uint32 { return g.weight() }}),

		answering: flight.NewGroup[request, *Answer](runner, timeout),
		judging:   flight.NewGroup[subject, Verdict](runner, timeout),
		granting:  flight.NewGroup[request, *Grant](runner, timeout),
	}
}

// Warm returns the answer for a manifest if it is in memory, and otherwise nil.
func (g *Gate) Warm(repository, reference string) *Answer {
	if a, ok := g.answers.GetIfPresent(request{repository, reference}); ok && a.live() {
		return a
	}
	return nil
}

// Manifest answers for a tag or digest, which the caller has validated. The only error is
// [signatures.ErrNotFound]; any other failure is in the verdict.
func (g *Gate) Manifest(ctx context.Context, repository, reference string) (*Answer, error) {
	if a := g.Warm(repository, reference); a != nil {
		return a, nil
	}
	r := request{repository, reference}
	if closed := g.Policy.Closed(repository); closed != nil {
		return &Answer{Verdict: r.verdict(closed)}, nil
	}
	a, err := g.answering.Start(r, func(ctx context.Context) (*Answer, error) { return g.answer(ctx, r, 0) }).Wait(ctx)
	if err != nil && !errors.Is(err, signatures.ErrNotFound) {
		return &Answer{Verdict: r.failed(err)}, nil
	}
	return a, err
}

// verdict fills in what a decision that was made without the manifest is about.
func (r request) verdict(d *trust.Decision) Verdict {
	d.Repository, d.Outcome = r.repository, d.Reason.Outcome
	if asDigest := digest.Digest(r.reference); asDigest.Validate() == nil {
		d.Digest = asDigest
	} else {
		d.Tag = r.reference
	}
	return Verdict{Decision: d}
}

func (r request) failed(err error) Verdict {
	return r.verdict(&trust.Decision{Reason: trust.Failed(err)})
}
