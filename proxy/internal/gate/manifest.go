package gate

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sealgate/sealgate/proxy/internal/cache"
	"github.com/sealgate/sealgate/proxy/internal/store"
	"github.com/sealgate/sealgate/signatures"
	"github.com/sealgate/sealgate/trust"
)

// maxHints is how many links are followed for one manifest or blob, the most recent first.
const maxHints = 100

// answer resolves a reference once, judges those bytes, and records what they list. Depth counts the
// children that are waiting for this answer.
func (g *Gate) answer(ctx context.Context, r request, depth int) (*Answer, error) {
	if a := g.Warm(r.repository, r.reference); a != nil {
		return a, nil
	}
	image, view := signatures.Image{Repository: r.repository}, g.Cache.View(cache.Normal, g.VerdictTTL)
	if digest.Digest(r.reference).Validate() != nil {
		image.Tag, view = r.reference, g.Cache.View(cache.Normal, g.TagTTL)
		view.Evidence = g.subjectOfTag(image.Tag) != ""
	}
	var err error
	if image.Manifest, err = view.Manifest(ctx, r.repository, r.reference); errors.Is(err, signatures.ErrNotFound) {
		return nil, err
	} else if err != nil {
		return &Answer{Verdict: r.failed(err)}, nil
	}
	verdict := g.judge(ctx, image, depth)
	if !verdict.Serves() {
		return &Answer{Verdict: verdict}, nil
	}
	// Linked before the answer is sent, so that a restart or another replica can follow up on it.
	g.Cache.Store.Link(ctx, g.Links(image)...)

	a := newAnswer(verdict, image.Manifest)
	if image.Tag != "" && verdict.Outcome == trust.Admitted {
		// Clients resolve a tag and then fetch by digest, and the tag may move in between.
		byDigest := *a
		g.answers.Set(request{r.repository, image.Manifest.Digest.String()}, &byDigest)
	}
	a.Until = signatures.Earliest(a.Until, view.Until())
	g.answers.Set(r, a)
	return a, nil
}

// Links returns the hints that lead from what an image lists back to the image.
func (g *Gate) Links(image signatures.Image) []store.Link {
	m := image.Manifest
	link := func(from digest.Digest, relation store.Relation, to string) store.Link {
		return store.Link{Repository: image.Repository, From: from, Relation: relation, To: to}
	}
	var links []store.Link
	for _, listed := range slices.Concat(m.Children(), m.Blobs()) {
		if listed.Digest.Validate() == nil {
			links = append(links, link(listed.Digest, store.ListedBy, m.Digest.String()))
		}
	}
	if len(m.Children()) > 0 {
		links = append(links, link("", store.Index, m.Digest.String()))
	}
	if about := g.subjectOfTag(image.Tag); about != "" {
		links = append(links, link(m.Digest, store.About, about.String()))
	} else if image.Tag != "" {
		links = append(links, link(m.Digest, store.Tagged, image.Tag))
	}
	return links
}

// judge tries each way in which a manifest can be admitted, the cheapest first.
func (g *Gate) judge(ctx context.Context, image signatures.Image, depth int) Verdict {
	if recalled := g.Policy.Recalled(image); recalled != nil {
		return g.keepFor(recalled, g.VerdictTTL)
	}
	j := &judgement{gate: g, image: image, depth: depth, followed: map[store.Link]bool{}}
	if j.asEvidenceOfItsSubject(ctx) || image.Tag == "" && j.follow(ctx, false, false) {
		return j.best
	}
	own := g.own(ctx, image)
	if own.Outcome == trust.Admitted {
		return own
	}
	if j.follow(ctx, true, true) || j.best.Decision != nil && rank(j.best) > rank(own) {
		return j.best
	}
	hinted := *own.Decision
	switch {
	case own.Outcome != trust.Refused:
	case j.best.Decision != nil:
		hinted.Hint = "It is not admitted through " + j.best.Via.String() + " either: " + j.best.Summary()
	case image.Tag == "" && !image.Manifest.IsIndex():
		hinted.Hint = "If this is one platform of a signed multi-platform image, pull its index through Sealgate first, by tag or by the index's digest"
	}
	own.Decision = &hinted
	return own
}

func rank(v Verdict) int {
	switch {
	case v.Outcome == trust.Admitted:
		return 3
	case v.Audit:
		return 2
	case v.Outcome == trust.Undecided:
		return 1
	}
	return 0
}

// judgement looks for an admission that rests on something other than the image's own verdict.
type judgement struct {
	gate     *Gate
	image    signatures.Image
	depth    int
	followed map[store.Link]bool
	best     Verdict
}

// consider keeps the better verdict, and reports whether the image is now admitted.
func (j *judgement) consider(v Verdict) bool {
	if v.Decision != nil && (j.best.Decision == nil || rank(v) > rank(j.best)) {
		j.best = v
	}
	return j.best.Decision != nil && j.best.Outcome == trust.Admitted
}

// follow tries the hints that it has not tried yet. Tags cost a question to the upstream unless their
// verdict is in memory, so they wait for resolveTags.
func (j *judgement) follow(ctx context.Context, shared, resolveTags bool) bool {
	g, image := j.gate, j.image
	for _, link := range g.Cache.Store.Links(ctx, image.Repository, image.Manifest.Digest, shared) {
		if j.followed[link] || len(j.followed) >= maxHints || ctx.Err() != nil {
			continue
		}
		var v Verdict
		switch link.Relation {
		case store.ListedBy:
			v = j.asChild(ctx, digest.Digest(link.To))
		case store.About:
			v = j.asEvidence(ctx, digest.Digest(link.To))
		case store.Tagged:
			if v = j.underTag(ctx, link.To, resolveTags); v.Decision == nil {
				continue
			}
		}
		if j.followed[link] = true; j.consider(v) {
			return true
		}
	}
	return false
}

var validTag = regexp.MustCompile(`^\w[\w.-]{0,127}$`)

// underTag returns the digest's verdict under a tag that named it, unless that is a refusal.
func (j *judgement) underTag(ctx context.Context, tag string, resolve bool) Verdict {
	g, image := j.gate, j.image
	if image.Tag != "" || !validTag.MatchString(tag) { // one tag's verdict never admits another tag
		return Verdict{}
	}
	v, ok := g.verdicts.GetIfPresent(subject{image.Repository, tag, image.Manifest.Digest})
	if (!ok || !v.live()) && resolve {
		m, err := g.Cache.View(cache.Normal, g.TagTTL).Manifest(ctx, image.Repository, tag)
		if err != nil || m.Digest != image.Manifest.Digest {
			return Verdict{}
		}
		image.Tag = tag
		v = g.own(ctx, image)
	} else if !ok || !v.live() {
		return Verdict{}
	}
	if v.Outcome == trust.Refused {
		return Verdict{}
	}
	return v
}

// asChild returns the verdict that the image has through an index, if the index does list it.
func (j *judgement) asChild(ctx context.Context, parent digest.Digest) Verdict {
	g, image := j.gate, j.image
	index, v := j.related(ctx, parent)
	if index != nil && !slices.ContainsFunc(index.Children(), func(child ocispec.Descriptor) bool {
		return image.Manifest.Is(child.Digest) && child.Size == int64(len(image.Manifest.Raw))
	}) {
		return Verdict{}
	}
	if index != nil && image.Tag != "" { // a signature may be for one tag, so the index must pass under this one
		v = g.own(ctx, signatures.Image{Repository: image.Repository, Tag: image.Tag, Manifest: index})
	}
	return j.through(v, parent, "listed by")
}

// related answers for a parent or subject. It returns the manifest if that is served.
func (j *judgement) related(ctx context.Context, d digest.Digest) (*signatures.Manifest, Verdict) {
	r := request{j.image.Repository, d.String()}
	if d.Validate() != nil {
		return nil, Verdict{}
	}
	if j.depth >= trust.MaxNesting {
		return nil, r.failed(errTooDeep)
	}
	return j.gate.served(ctx, r, j.depth+1)
}

// served returns a manifest if it is served, and its verdict if it exists.
func (g *Gate) served(ctx context.Context, r request, depth int) (*signatures.Manifest, Verdict) {
	a, err := g.answer(ctx, r, depth)
	if err != nil {
		return nil, Verdict{}
	}
	if !a.Serves() {
		return nil, a.Verdict
	}
	m, err := a.Manifest()
	if err != nil {
		return nil, r.failed(err)
	}
	return m, a.Verdict
}

var errTooDeep = fmt.Errorf("%w: indexes are nested past the limit of %d", signatures.ErrUnusable, trust.MaxNesting)

// through restates the verdict on a parent or subject as one on the image.
func (j *judgement) through(v Verdict, via digest.Digest, relation string) Verdict {
	if v.Decision == nil {
		return v
	}
	if v.depth >= trust.MaxNesting {
		v = request{j.image.Repository, via.String()}.failed(errTooDeep)
	}
	d := *v.Decision
	d.Tag, d.Digest, d.Via, d.Hint = j.image.Tag, j.image.Manifest.Digest, via, ""
	d.Reason = trust.Reason{Outcome: d.Outcome, Requirement: relation + " " + via.String(), Reasons: []trust.Reason{v.Reason}}
	return Verdict{&d, v.Until, v.depth + 1}
}
