package judge

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/sealgate/sealgate/proxy/internal/sharing"
	"github.com/sealgate/sealgate/signatures"
	"github.com/sealgate/sealgate/trust"
)

// recall is a deny that pins a digest. If that is an index's, it also refuses all that the index lists.
type recall struct {
	rule    int
	pattern trust.Pattern
	digest  digest.Digest
	fetch   bool // the pattern names one repository, so the upstream can be asked for the index
}

// recalls knows what the recalled manifests list. A digest's content cannot change, so that is kept for good.
type recalls struct {
	enforced, onTrial []*recall
	ttl               time.Duration
	// discoveries counts the recalled indexes that turned up after verdicts had been given without them.
	discoveries atomic.Int64
	absent      *sharing.Memory[subject, absence]

	mu      sync.Mutex
	found   map[digest.Digest][]child // their children
	missing map[digest.Digest]bool
}

func newRecalls(rules []trust.Rule, ttl time.Duration) *recalls {
	r := &recalls{ttl: ttl, found: map[digest.Digest][]child{}, missing: map[digest.Digest]bool{}}
	r.absent = sharing.NewMemory[subject](absenceMemory, func(absence) bool { return true })
	for i, rule := range rules {
		for _, pattern := range rule.Images {
			if rule.Deny == "" || pinnedBy(pattern.String()) == "" {
				continue
			}
			one := &recall{rule: i + 1, pattern: pattern, digest: pinnedBy(pattern.String()), fetch: !strings.Contains(pattern.String(), "*")}
			if rule.Audit {
				r.onTrial = append(r.onTrial, one)
			} else {
				r.enforced = append(r.enforced, one)
			}
		}
	}
	return r
}

// Recalled reports whether an enforced rule recalls the image, or an index that lists it.
func (j *Judge) Recalled(ctx context.Context, source Source, image signatures.Image) (bool, error) {
	verdict, applies := j.newSearch(source, image.Repository).recallOf(ctx, image)
	if applies && verdict.Outcome == trust.Undecided {
		return false, verdict.Cause()
	}
	return applies, nil
}

// recallOf returns the verdict on an image that an enforced recall reaches, or may reach for all that is known.
func (s *search) recallOf(ctx context.Context, image signatures.Image) (Verdict, bool) {
	if d := s.rules.recalled(image); d != nil {
		s.learn(ctx, pinnedBy(d.Pattern), image.Manifest)
		return Verdict{Decision: d, recalled: true}, true
	}
	return s.recallThroughIndex(ctx, image, s.recalls.enforced)
}

func (s *search) recallThroughIndex(ctx context.Context, image signatures.Image, candidates []*recall) (Verdict, bool) {
	s.readListings(ctx, candidates)
	var unknown error
	for _, r := range candidates {
		listed := s.listings[r]
		reaches := slices.ContainsFunc(listed.manifests, image.Manifest.Is)
		if !reaches && listed.err == nil {
			continue
		}
		refusal, decides := s.recallDecides(r, image)
		if decides && reaches {
			verdict := through(Verdict{Decision: refusal}, image, listedBy, r.digest)
			verdict.recalled = true
			return verdict, true
		} else if decides {
			unknown = fmt.Errorf("rule %d recalls %s, and what that lists cannot be read: %w", r.rule, r.digest, listed.err)
		}
	}
	if unknown == nil {
		return Verdict{}, false
	}
	return stating(image, trust.Failed(unknown)), true
}

// recallDecides returns the refusal of the recalled index, unless an earlier rule matches it or the image.
func (s *search) recallDecides(r *recall, image signatures.Image) (*trust.Decision, bool) {
	index := s.rules.first(signatures.Image{Repository: s.repository, Manifest: &signatures.Manifest{Digest: r.digest}})
	own := s.rules.first(image)
	exempt := own.Rule > 0 && own.Rule < r.rule && s.rules.written[own.Rule-1].Deny == ""
	return index, index.Rule == r.rule && !exempt
}
