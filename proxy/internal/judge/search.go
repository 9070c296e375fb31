package judge

import (
	"context"
	"errors"
	"fmt"
	"iter"

	"github.com/opencontainers/go-digest"

	"github.com/sealgate/sealgate/proxy/internal/sharing"
	"github.com/sealgate/sealgate/proxy/internal/store"
	"github.com/sealgate/sealgate/signatures"
	"github.com/sealgate/sealgate/trust"
)

// MaxRelated is how many other manifests are opened for one verdict, in all the ways together.
const MaxRelated = 100

// search is the work on one verdict. Whatever it needs twice, it works out once.
type search struct {
	*Judge
	source       Source
	repository   string
	knownRecalls int64

	verdicts   map[subject]Verdict
	vouched    map[subject]*Verdict
	opened     map[location]related
	links      map[linkQuery][]store.Link
	listings   map[*recall]listing
	overBudget bool
}

// related is a manifest that a link led to, or the failure to read it.
type related struct {
	*signatures.Manifest
	term sharing.Term
	err  error
}

// location is a tag or digest in a repository.
type location struct{ repository, reference string }

type linkQuery struct {
	repository string
	from       digest.Digest
	reach      store.Reach
}

func (j *Judge) newSearch(source Source, repository string) *search {
	return &search{
		Judge: j, source: source, repository: repository, knownRecalls: j.recalls.discoveries.Load(),
		verdicts: map[subject]Verdict{}, vouched: map[subject]*Verdict{}, opened: map[location]related{},
		links: map[linkQuery][]store.Link{}, listings: map[*recall]listing{},
	}
}

// in continues the search in another repository, on the same budget.
func (s *search) in(repository string) *search {
	other := *s
	other.repository, other.listings = repository, map[*recall]listing{}
	return &other
}

// verdictOn judges an image as if every rule were enforced.
func (s *search) verdictOn(ctx context.Context, image signatures.Image) Verdict {
	key := subjectOf(image)
	if verdict, visited := s.verdicts[key]; visited {
		return verdict
	}
	// A forged link can lead back here before there is a verdict.
	s.verdicts[key] = stating(image, trust.Explain(trust.Refused, "it rests on itself"))
	verdict := s.firstVerdictOn(ctx, image)
	s.verdicts[key] = verdict
	return verdict
}

func (s *search) firstVerdictOn(ctx context.Context, image signatures.Image) Verdict {
	if verdict, applies := s.recallOf(ctx, image); applies {
		return verdict
	}
	if verdict, ok := s.admitted.Get(s.source.Login(), subjectOf(image)); ok {
		return verdict
	}
	var shortfalls []Verdict
	for _, way := range s.waysFor(image) {
		for verdict := range way(ctx, image) {
			if verdict.Outcome == trust.Admitted {
				verdict.knownRecalls, verdict.Personal = s.knownRecalls, verdict.Personal || s.restsOnPersonalListing()
				s.admitted.Set(s.source.Login(), subjectOf(image), verdict)
				return verdict
			}
			shortfalls = append(shortfalls, verdict)
		}
	}
	return s.explain(image, shortfalls)
}

// explain chooses the verdict on an image that no way admits. One of the shortfalls is always its own.
func (s *search) explain(image signatures.Image, shortfalls []Verdict) Verdict {
	var own Verdict
	var others []Verdict
	for _, verdict := range shortfalls {
		if verdict.Via == "" && verdict.Tag == image.Tag {
			own = verdict
		} else {
			others = append(others, verdict)
		}
	}
	for _, other := range others {
		if own.Rule == 0 && s.rules.audits(other.Rule) { // an image that no rule names has its index's mode
			return other
		}
	}
	if own.Outcome == trust.Undecided {
		return own
	}
	for _, other := range others {
		if other.Outcome == trust.Undecided {
			return other
		}
	}
	own = own.edited()
	switch {
	case own.Hint != "":
	case s.overBudget:
		own.Hint = fmt.Sprintf("The search for an index that admits it stopped at the limit of %d manifests; pull that index again", MaxRelated)
	case len(others) > 0:
		own.Hint = "It is not admitted through " + others[0].Via.String() + " either: " + others[0].Summary()
	case image.Tag == "" && !image.Manifest.IsIndex():
		own.Hint = "If this is one platform of a signed multi-platform image, pull its index through Sealgate first, by tag or by the index's digest"
	}
	return own
}

// open reads a related manifest, at the cost of one from the budget. It returns false if the reference leads
// nowhere, and otherwise the manifest or the outage that hides it.
func (s *search) open(ctx context.Context, reference string) (related, bool) {
	at := location{repository: s.repository, reference: reference}
	r, known := s.opened[at]
	if !known {
		if len(s.opened) == MaxRelated {
			s.overBudget = true
			return related{}, false
		}
		r.Manifest, r.term, r.err = s.source.Manifest(ctx, s.repository, reference)
		s.opened[at] = r
	}
	return r, !errors.Is(r.err, signatures.ErrNotFound) && !errors.Is(r.err, signatures.ErrUnusable)
}

// linked yields the targets of a manifest's links of one relation, once for each reach. The bucket is asked
// only if the caller wants more than the local ones.
func (s *search) linked(ctx context.Context, from digest.Digest, relation store.Relation) iter.Seq[[]string] {
	return func(yield func([]string) bool) {
		for _, reach := range []store.Reach{store.Local, store.Shared} {
			query := linkQuery{repository: s.repository, from: from, reach: reach}
			if _, known := s.links[query]; !known {
				s.links[query] = s.source.Links(ctx, s.repository, from, reach)
			}
			var targets []string
			for _, link := range s.links[query] {
				if link.Relation == relation {
					targets = append(targets, link.To)
				}
			}
			if !yield(targets) {
				return
			}
		}
	}
}

// linkedManifests yields the manifests that a manifest's links of one relation point to, the likeliest first.
func (s *search) linkedManifests(ctx context.Context, from digest.Digest, relation store.Relation) iter.Seq[digest.Digest] {
	return func(yield func(digest.Digest) bool) {
		for targets := range s.linked(ctx, from, relation) {
			for _, d := range s.AdmittedFirst(s.source.Login(), s.repository, ValidDigests(targets)) {
				if !yield(d) {
					return
				}
			}
		}
	}
}

// ValidDigests returns those targets of links that are digests.
func ValidDigests(targets []string) (digests []digest.Digest) {
	for _, target := range targets {
		if d, err := digest.Parse(target); err == nil {
			digests = append(digests, d)
		}
	}
	return digests
}
