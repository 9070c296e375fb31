// Package registryplugin applies a trust policy inside a distribution v3 registry that hosts the images
// itself. It gates manifests only; docs/embedding.md says what it cannot gate.
package registryplugin

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/distribution/distribution/v3"
	"github.com/distribution/distribution/v3/registry/api/errcode"
	repositorymiddleware "github.com/distribution/distribution/v3/registry/middleware/repository"
	"github.com/maypok86/otter/v2"
	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sealgate/sealgate/proxy"
	"github.com/sealgate/sealgate/signatures"
	"github.com/sealgate/sealgate/trust"
)

// Options configure the middleware.
type Options struct {
	// Host is the registry's name in rules and signatures.
	Host    string
	Policy  *trust.Policy
	Formats []signatures.Format
	// Publishers are the registry's users that may read any manifest. A signing tool has to read an image
	// before it is signed, and some clients look at a manifest before they push it.
	Publishers []string
	VerdictTTL time.Duration // how long an admission is believed
}

// Register makes the middleware available under a name, for middleware.repository in the registry's
// configuration.
func Register(name string, options Options) error {
	if options.Host == "" || options.Policy == nil {
		return errors.New("the registry's host and a policy are needed")
	}
	g := &gate{
		Options:  options,
		admitted: otter.Must(&otter.Options[key, time.Time]{MaximumSize: 100_000}),
		parents:  otter.Must(&otter.Options[key, []digest.Digest]{MaximumSize: 100_000}),
	}
	return repositorymiddleware.Register(name, func(_ context.Context, inner distribution.Repository, _ map[string]any) (distribution.Repository, error) {
		return &repository{inner, g}, nil
	})
}

type key struct {
	repository, tag string
	digest          digest.Digest
}

type gate struct {
	Options
	admitted *otter.Cache[key, time.Time]       // until when
	parents  *otter.Cache[key, []digest.Digest] // the admitted indexes that were seen to list a manifest
}

type repository struct {
	distribution.Repository
	gate *gate
}

func (r *repository) Manifests(ctx context.Context, options ...distribution.ManifestServiceOption) (distribution.ManifestService, error) {
	inner, err := r.Repository.Manifests(ctx, options...)
	if err != nil {
		return nil, err
	}
	return &manifests{inner, r.gate, &source{trust.Repository(r.gate.Host, r.Named().Name()), r.Repository, inner}}, nil
}

type manifests struct {
	distribution.ManifestService
	gate   *gate
	source *source
}

func (m *manifests) Get(ctx context.Context, d digest.Digest, options ...distribution.ManifestServiceOption) (distribution.Manifest, error) {
	found, err := m.ManifestService.Get(ctx, d, options...)
	// distribution keeps the user in the context under this string.
	if user, _ := ctx.Value("auth.user.name").(string); err != nil || user != "" && slices.Contains(m.gate.Publishers, user) {
		return found, err
	}
	image := signatures.Image{Repository: m.source.name}
	for _, option := range options {
		if tagged, ok := option.(distribution.WithTagOption); ok {
			image.Tag = tagged.Tag
		}
	}
	if image.Manifest, err = parse(found, d); err != nil {
		return nil, errcode.ErrorCodeDenied.WithMessage(trust.Printable(err.Error()))
	}
	deciding, cancel := context.WithTimeout(ctx, 30*time.Second)
	defer cancel()
	switch refusal := m.judge(deciding, image, 0); {
	case refusal == nil:
	case refusal.Audit:
		if w, ok := ctx.Value("http.response").(http.ResponseWriter); ok {
			w.Header().Add("Warning", fmt.Sprintf("299 - %+.900q", "Sealgate audit mode: "+refusal.Message()))
		}
	case refusal.Outcome == trust.Refused:
		return nil, errcode.ErrorCodeDenied.WithMessage(refusal.Message())
	default:
		return nil, errcode.ErrorCodeUnavailable.WithMessage(refusal.Message())
	}
	return found, nil
}

// judge returns nil if the image is admitted: by its own signatures, as a child of an admitted index, or
// as evidence about an admitted image.
func (m *manifests) judge(ctx context.Context, image signatures.Image, depth int) *trust.Decision {
	g, own := m.gate, key{image.Repository, image.Tag, image.Manifest.Digest}
	if recalled := g.Policy.Recalled(image); recalled != nil {
		return recalled
	}
	if until, ok := g.admitted.GetIfPresent(own); ok && time.Now().Before(until) {
		return nil
	}
	d := g.Policy.Decide(ctx, m.source, image)
	if d.Outcome == trust.Admitted {
		until := signatures.Earliest(time.Now().Add(g.VerdictTTL), d.Expires)
		g.admitted.Set(own, until)
		g.admitted.Set(key{own.repository, "", own.digest}, until) // clients resolve a tag and then fetch by digest
		m.noteChildren(image)
		return nil
	}
	if depth >= trust.MaxNesting {
		return d
	}
	admits := func(other digest.Digest) bool {
		related, err := m.source.Manifest(ctx, image.Repository, other.String())
		return err == nil && m.judge(ctx, signatures.Image{Repository: image.Repository, Manifest: related}, depth+1) == nil
	}
	if parents, _ := g.parents.GetIfPresent(own); slices.ContainsFunc(parents, admits) {
		m.noteChildren(image)
		return nil
	}
	// What cannot be read is not known to be evidence, so the refusal stands.
	subjects, _ := proxy.EvidenceSubjects(ctx, g.Formats, m.source, image)
	// distribution has no referrers API, so clients need the fallback index. It admits none of its entries.
	if listed := digest.Digest(strings.Replace(image.Tag, "-", ":", 1)); listed.Validate() == nil && onlyPoints(image.Manifest) {
		subjects = []digest.Digest{listed}
	} else if image.Tag != "" {
		subjects = slices.DeleteFunc(subjects, func(subject digest.Digest) bool {
			return !slices.ContainsFunc(g.Formats, func(f signatures.Format) bool { return slices.Contains(f.Tags(subject), image.Tag) })
		})
	}
	if slices.ContainsFunc(subjects[:min(len(subjects), 8)], admits) {
		return nil
	}
	return d
}

// onlyPoints reports whether a client has to come back to the registry for each of an index's entries. An
// entry can also carry its manifest, or name another place to get it from.
func onlyPoints(index *signatures.Manifest) bool {
	return index.IsIndex() && !slices.ContainsFunc(index.Entries, func(entry ocispec.Descriptor) bool { return len(entry.Data)+len(entry.URLs) > 0 })
}

func (m *manifests) noteChildren(index signatures.Image) {
	for _, child := range index.Manifest.Children() {
		m.gate.parents.Compute(key{index.Repository, "", child.Digest}, func(old []digest.Digest, _ bool) ([]digest.Digest, otter.ComputeOp) {
			others := slices.DeleteFunc(slices.Clone(old), index.Manifest.Is)
			return append([]digest.Digest{index.Manifest.Digest}, others[:min(len(others), 7)]...), otter.WriteOp
		})
	}
}
