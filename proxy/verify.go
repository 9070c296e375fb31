package proxy

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/opencontainers/go-digest"

	"github.com/sealgate/sealgate/proxy/internal/archive"
	"github.com/sealgate/sealgate/proxy/internal/cache"
	"github.com/sealgate/sealgate/signatures"
	"github.com/sealgate/sealgate/trust"
)

// Verify returns the verdict that a pull of the image would get. With a platform such as linux/arm64, it
// goes on to that child of an index, as a client does. An image that does not exist is refused. The only
// error is [ErrInvalidName].
func (p *Proxy) Verify(ctx context.Context, image, platform string) (*trust.Decision, error) {
	g := p.current.Load()
	repository, reference, err := g.names.parseImage(image)
	if err != nil {
		return nil, err
	}
	chosen, err := parsePlatforms(strings.Fields(platform))
	if err != nil {
		return nil, err
	}
	d, m := g.admit(ctx, repository, cmp.Or(reference, "latest"))
	if m == nil || len(chosen) == 0 {
		return d, nil
	}
	if err := chosen.check(m); err != nil {
		return overruled(d, err), nil
	}
	if i := slices.IndexFunc(m.Entries, chosen.matches); i >= 0 && m.Entries[i].Digest.Validate() == nil {
		d, _ = g.admit(ctx, repository, m.Entries[i].Digest.String())
	}
	return d, nil
}

// admit returns the verdict on a reference, and the manifest if it is served.
func (g *generation) admit(ctx context.Context, repository, reference string) (*trust.Decision, *signatures.Manifest) {
	a, err := g.gate.Manifest(ctx, repository, reference)
	if err != nil {
		d := &trust.Decision{Repository: repository, Tag: reference}
		if strings.Contains(reference, ":") {
			d.Tag, d.Digest = "", digest.Digest(reference)
		}
		return overruled(d, fmt.Errorf("the image does not exist: %w", err)), nil
	}
	if !a.Serves() {
		return a.Decision, nil
	}
	m, err := a.Manifest()
	if err != nil {
		return overruled(a.Decision, err), nil
	}
	return a.Decision, m
}

// overruled returns the decision on an image that cannot be had, whatever its signatures say.
func overruled(d *trust.Decision, err error) *trust.Decision {
	reason := trust.Failed(err)
	if errors.Is(err, signatures.ErrNotFound) {
		reason = trust.Explain(trust.Refused, err.Error())
	}
	return &trust.Decision{Repository: d.Repository, Tag: d.Tag, Digest: d.Digest, Outcome: reason.Outcome, Reason: reason}
}

// Inspection lists the evidence about an image. None of it is verified.
type Inspection struct {
	Repository string        `json:"repository"`
	Tag        string        `json:"tag,omitempty"`
	Digest     digest.Digest `json:"digest"`
	Unverified []Found       `json:"unverified"`
	// Incomplete says which source could not be searched, if any.
	Incomplete string `json:"incomplete,omitempty"`
}

// Found is one signature or attestation.
type Found struct {
	signatures.Claim
	Manifest digest.Digest `json:"manifest"` // the image's own, or a child's
	Location string        `json:"location"`
}

// Inspect finds every signature and attestation of an image and its children, whatever the policy says.
func (p *Proxy) Inspect(ctx context.Context, image string) (*Inspection, error) {
	g := p.current.Load()
	repository, reference, err := g.names.parseImage(image)
	if err != nil {
		return nil, err
	}
	target := signatures.Image{Repository: repository}
	if reference = cmp.Or(reference, "latest"); !strings.Contains(reference, ":") {
		target.Tag = reference
	}
	if target.Manifest, err = g.cache.View(cache.Strict, 0).Manifest(ctx, repository, reference); err != nil {
		return nil, fmt.Errorf("%s: %w", image, err)
	}
	parcel, err := g.packer(nil).Pack(ctx, target)
	if parcel == nil {
		return nil, fmt.Errorf("%s: %w", image, err)
	}
	in := &Inspection{Repository: repository, Tag: target.Tag, Digest: target.Manifest.Digest, Unverified: []Found{}}
	if err != nil {
		in.Incomplete = err.Error()
	}
	for _, c := range parcel.Evidence {
		add := func(location string, claim signatures.Claim) {
			if c.Repository != repository {
				location += " in " + c.Repository
			}
			in.Unverified = append(in.Unverified, Found{claim, c.Subject.Digest, location})
		}
		for _, tagged := range c.Tagged {
			for _, piece := range tagged.Pieces {
				add(tagged.Tag[strings.LastIndexByte(tagged.Tag, '.'):]+" tag", piece.Claim)
			}
		}
		for _, h := range c.Referrers {
			for _, piece := range h.Pieces {
				add(fmt.Sprintf("referrer %.19s", h.Manifest.Digest), piece.Claim)
			}
		}
		for _, detached := range c.Detached {
			add(string(detached.Place), detached.Claim)
		}
	}
	return in, nil
}

// packer gathers from the upstreams. Stale records will not do: they could lack a signature.
func (g *generation) packer(chosen platforms) *archive.Packer {
	view := g.cache.View(cache.Strict, g.gate.VerdictTTL)
	view.Evidence = true
	return &archive.Packer{Source: view, Formats: g.gate.Formats, Policy: g.options.Policy, Wanted: chosen.wants}
}
