package trust

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"cel.dev/cel-go/cel"
	"github.com/opencontainers/go-digest"

	"github.com/sealgate/sealgate/signatures"
)

type newestAttestation struct {
	*attestation
	newestBy *expression
}

// NewestAttestation is like [Attestation], but holds only the newest of the signer's statements to the
// condition. NewestBy is a CEL expression that gives a statement's timestamp. If several share the latest
// one, all of those must meet the condition. If any statement cannot be read, the outcome is undecided.
func NewestAttestation(signer Signer, predicateType, condition, newestBy string) (Requirement, error) {
	a, err := newAttestation(signer, predicateType, condition)
	if err != nil {
		return nil, err
	}
	compiled, err := compile("newestBy expression", newestBy, cel.TimestampType, "a timestamp, such as timestamp(predicate.finishedOn)")
	if err != nil {
		return nil, err
	}
	return &newestAttestation{attestation: a, newestBy: compiled}, nil
}

// evaluate searches twice: through everything, to learn which statement is the newest, and then for the
// signature on that one.
func (n *newestAttestation) evaluate(ctx context.Context, in inquiry) Reason {
	var newest newestSoFar
	everything := in
	everything.exhaustive = true
	all := n.search(ctx, everything, func(ctx context.Context, statement []byte) error {
		newest.consider(ctx, n, in.image, statement)
		return nil
	})
	switch gap := firstGap(all, newest.undated); {
	case ctx.Err() != nil:
		return n.undecided(context.Cause(ctx))
	case gap != nil:
		return n.undecided(gap)
	case all.Outcome != Admitted:
		return all // there is no statement
	case newest.shortfall != nil:
		why := fmt.Errorf("the newest statement is from %s, and %w", newest.at.UTC().Format(time.RFC3339), newest.shortfall)
		return n.concluding(Refused, signatures.Reject("", why))
	}
	found := n.search(ctx, in, func(_ context.Context, statement []byte) error {
		if !slices.Contains(newest.statements, digest.FromBytes(statement)) {
			return errors.New("a newer statement replaces it")
		}
		return nil
	})
	if found.Outcome == Refused {
		return n.undecided(errors.New("the statements changed while they were read"))
	}
	found.binding = found.Outcome != Admitted
	return found
}

// firstGap returns why a search may have missed the newest statement, or nil.
func firstGap(search Reason, undated error) error {
	for _, finding := range search.Findings {
		if finding.Status == signatures.Unavailable && finding.Err != nil {
			return finding.Err
		}
		if finding.Status == signatures.Unavailable || finding.Err != nil {
			return errors.New(finding.Detail)
		}
	}
	return undated
}

func (n *newestAttestation) undecided(gap error) Reason {
	err := fmt.Errorf("not every statement could be read, so the newest is not known: %w", gap)
	return n.concluding(Undecided, signatures.Finding{Status: signatures.Unavailable, Detail: err.Error(), Err: err})
}

func (n *newestAttestation) concluding(outcome Outcome, finding signatures.Finding) Reason {
	finding.Detail = excerpt(finding.Detail)
	findings := []signatures.Finding{finding}
	return Reason{Outcome: outcome, Requirement: n.String(), Findings: findings, signer: n.signer.Name, binding: true}
}

// newestSoFar follows the authentic statements as a search meets them, in any order.
type newestSoFar struct {
	mu         sync.Mutex
	at         time.Time
	statements []digest.Digest // of those that are dated at
	shortfall  error           // why one of those fails the condition
	undated    error           // why a statement has no timestamp
}

func (s *newestSoFar) consider(ctx context.Context, n *newestAttestation, image signatures.Image, statement []byte) {
	at, err := n.date(ctx, image, statement)
	s.mu.Lock()
	defer s.mu.Unlock()
	isFirst := len(s.statements) == 0
	switch {
	case err != nil:
		s.undated = errors.New(excerpt(err.Error()))
		return
	case isFirst, at.After(s.at):
		s.at, s.statements, s.shortfall = at, nil, nil
	case at.Before(s.at):
		return
	}
	s.statements = append(s.statements, digest.FromBytes(statement))
	if s.shortfall == nil {
		s.shortfall = n.holds(ctx, image, statement)
	}
}

func (n *newestAttestation) date(ctx context.Context, image signatures.Image, statement []byte) (time.Time, error) {
	value, err := n.newestBy.evaluate(ctx, image, statement)
	if err != nil {
		return time.Time{}, err
	}
	at, isTime := value.Value().(time.Time)
	if !isTime {
		return at, fmt.Errorf("newestBy gives a %s, not a timestamp; put timestamp(…) around it", value.Type().TypeName())
	}
	return at, nil
}
