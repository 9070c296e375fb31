package transfer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	ocispec "github.com/opencontainers/image-spec/specs-go/v1"
	"golang.org/x/sync/errgroup"

	"github.com/sealgate/sealgate/proxy/internal/archive"
	"github.com/sealgate/sealgate/proxy/internal/cache"
	"github.com/sealgate/sealgate/proxy/internal/evidence"
	"github.com/sealgate/sealgate/proxy/internal/gate"
	"github.com/sealgate/sealgate/proxy/internal/judge"
	"github.com/sealgate/sealgate/proxy/internal/platform"
	"github.com/sealgate/sealgate/proxy/internal/upstream"
	"github.com/sealgate/sealgate/signatures"
	"github.com/sealgate/sealgate/trust"
)

// Selection mirrors proxy.Selection.
type Selection struct {
	Images      []string
	Platforms   []string
	SkipRefused bool
}

// NewPacker gathers from the upstreams. Stale records will not do: they could lack a signature.
func NewPacker(g *gate.Gate) *archive.Packer {
	return &archive.Packer{Source: g.Cache.View(cache.Strict, g.VerdictTTL), Formats: g.Formats, Policy: g.Policy}
}

// packing turns an image that is served into its result.
type packing func(ctx context.Context, packer *archive.Packer, image signatures.Image, d *trust.Decision) result

// gather judges the selected images as a pull would, and packs those that are served.
func (r *Run) gather(ctx context.Context, selection Selection, pack packing) ([]*archive.Image, error) {
	r.isFromUpstream = true
	chosen, err := platform.Parse(selection.Platforms)
	if err != nil {
		return nil, err
	}
	targets, err := r.Expand(ctx, selection.Images)
	if err != nil {
		return nil, err
	}
	results := make([]result, len(targets))
	var group errgroup.Group
	group.SetLimit(parallelImages)
	for i, target := range targets {
		group.Go(func() error {
			results[i] = r.gatherOne(ctx, target, chosen, pack)
			r.Progress.Decided(results[i].decision)
			return nil
		})
	}
	_ = group.Wait() // no member fails
	images := r.count(results)
	if selection.SkipRefused {
		results = slices.DeleteFunc(results, func(one result) bool { return one.decision.Outcome == trust.Refused })
	}
	return images, failure(results)
}

func (r *Run) gatherOne(ctx context.Context, target Target, chosen platform.Choice, pack packing) result {
	d, m := r.Gate.Decide(ctx, target.Repository, target.Reference)
	if m == nil {
		return result{decision: d}
	}
	packer, image := NewPacker(r.Gate), signatures.Image{Repository: target.Repository, Tag: target.Tag(), Manifest: m}
	if err := chosen.Check(ctx, packer.Source, image); err != nil {
		return result{decision: judge.Overruled(d, err)}
	}
	packer.Wanted, packer.HasForeign = chosen.Wants, r.upstreamHas
	packer.KeepEvidence = r.Gate.Judge.LooksAtEntries(image)
	packed := pack(ctx, packer, image, d)
	if err := MissingEvidence(packed.image); err != nil {
		return result{decision: judge.Overruled(d, err)}
	}
	return packed
}

func (r *Run) upstreamHas(ctx context.Context, repository string, layer ocispec.Descriptor) (bool, error) {
	err := r.Gate.Cache.Confirm(ctx, repository, layer)
	if upstream.IsOutage(err) {
		return false, err
	}
	return err == nil, nil
}

// MissingEvidence returns the error for a part of the evidence that the upstream lists and lacks. An offline
// mirror never had the parts that are no evidence. The image may be nil.
func MissingEvidence(image *archive.Image) error {
	if image == nil {
		return nil
	}
	for _, c := range image.Evidence {
		if missing := c.Missing.Load(); missing != nil && !errors.Is(missing.Answer, cache.ErrOffline) {
			return missing
		}
	}
	return nil
}

// packServed packs an image on which d is the decision, without the blobs of children that would not be served.
func (r *Run) packServed(ctx context.Context, packer *archive.Packer, image signatures.Image, d *trust.Decision) result {
	j := r.Gate.Judge.ForOneImage(r.Gate.Source())
	packer.Served = func(ctx context.Context, child signatures.Image) (bool, error) {
		recalled, err := j.Recalled(ctx, packer.Source, child)
		return !recalled, err
	}
	if image.Manifest.IsIndex() && !d.AdmitsEntries() {
		j.Decide(ctx, packer.Source, image)
		packer.Served = func(ctx context.Context, child signatures.Image) (bool, error) {
			verdict := j.Decide(ctx, packer.Source, child).Decision
			if verdict.Serves() && d.Audit && r.isFromUpstream { // only the gate can tell that it is too new
				verdict, _ = r.Gate.Decide(ctx, child.Repository, child.Manifest.Digest.String())
			}
			if verdict.Serves() {
				return true, nil
			}
			return false, verdict.Cause()
		}
	}
	packed, err := packer.Pack(ctx, image)
	if err != nil {
		return result{decision: judge.Overruled(d, err)}
	}
	return result{decision: d, image: packed}
}

// packSelfSufficient also has the image judged by what travels with it alone, as it will be at the other end.
func (r *Run) packSelfSufficient(ctx context.Context, packer *archive.Packer, image signatures.Image, d *trust.Decision) result {
	packed := r.packServed(ctx, packer, image, d)
	if packed.image == nil {
		return packed
	}
	alone := r.Gate.Judge.ForOneImage(r.Gate.Source()).Decide(ctx, packed.image.Alone(packer.Source), image).Decision
	if err := shortfall(image, d, alone); err != nil {
		return result{decision: judge.Overruled(d, err)}
	}
	if !alone.Serves() {
		return result{decision: alone}
	}
	// Only d can tell that the image is too new, or stands in for one that is.
	saysMore := d.Outcome != trust.Admitted || d.Hint != ""
	if saysMore && alone.Outcome == trust.Admitted {
		return packed
	}
	return result{decision: alone, image: packed.image}
}

// shortfall says what the decision d rested on that does not travel with the image.
func shortfall(image signatures.Image, d, alone *trust.Decision) error {
	restsOnOther := d.Via != "" || d.Tag != image.Tag
	switch {
	case evidence.IsTag(image.Tag):
		return fmt.Errorf("%w: the tag is that of a signature; export the image that it is about", signatures.ErrUnusable)
	case alone.Outcome == trust.Admitted, d.Outcome != trust.Admitted, restsOnOther && alone.Audit:
		return nil
	case alone.Outcome == trust.Undecided:
		return fmt.Errorf("the evidence that is carried could not be checked: %w", alone.Cause())
	case restsOnOther:
		return fmt.Errorf("%w: it is admitted only through %s; export that, with --platform if need be",
			signatures.ErrUnusable, cmp.Or(d.Via.String(), "the tag "+d.Tag))
	}
	return fmt.Errorf("it is admitted by evidence that cannot be carried; without that, %s", alone.Message())
}
