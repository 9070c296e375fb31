package gate

import (
	"context"
	"fmt"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/sealgate/sealgate/proxy/internal/cache"
	"github.com/sealgate/sealgate/signatures"
	"github.com/sealgate/sealgate/trust"
)

// own returns the verdict on an image's own signatures. Concurrent callers share one verification.
func (g *Gate) own(ctx context.Context, image signatures.Image) Verdict {
	key := subject{image.Repository, image.Tag, image.Manifest.Digest}
	if v, ok := g.verdicts.GetIfPresent(key); ok && v.live() {
		return v
	}
	v, err := g.judging.Start(key, func(ctx context.Context) (Verdict, error) {
		if v, ok := g.verdicts.GetIfPresent(key); ok && v.live() {
			return v, nil
		}
		// Ending a little early leaves time to say which signer could not be checked.
		ctx, cancel := context.WithTimeoutCause(ctx, g.Cache.Timeout*9/10,
			fmt.Errorf("no answer within the limit of %s for a decision: %w", g.Cache.Timeout, context.DeadlineExceeded))
		defer cancel()
		v := g.decide(ctx, image)
		if v.Outcome != trust.Admitted && image.Manifest.Digest.Algorithm() != digest.Canonical {
			v = g.decideAsCanonical(ctx, image, v)
		}
		g.verdicts.Set(key, v)
		return v, nil
	}).Wait(ctx)
	if err != nil {
		v = request{image.Repository, image.Manifest.Digest.String()}.failed(err)
		v.Tag = image.Tag
	}
	return v
}

// decide lets stored evidence admit while it is fresh. Anything less goes to the upstream, so that a
// signature which was just added counts.
func (g *Gate) decide(ctx context.Context, image signatures.Image) Verdict {
	var d *trust.Decision
	var view *cache.View
	for _, mode := range []cache.Mode{cache.StoredOnly, cache.Refresh} {
		view = g.Cache.View(mode, g.VerdictTTL)
		view.Evidence = true
		if d = g.Policy.Decide(ctx, view, image); d.Outcome == trust.Admitted {
			return Verdict{Decision: d, Until: signatures.Earliest(view.Until(), d.Expires)}
		}
	}
	if outage := view.Outage(); outage != nil && d.Outcome == trust.Refused {
		// Stale evidence can admit, but it cannot show that no signature has been added since.
		d.Outcome, d.Reason = trust.Undecided, trust.Failed(fmt.Errorf("the stored signatures do not suffice, and no others can be fetched: %w", outage))
	}
	if d.Outcome == trust.Undecided && !d.Audit {
		return Verdict{Decision: d}
	}
	return g.keepFor(d, g.RefusalTTL)
}

// decideAsCanonical looks for signatures that are filed under the SHA-256 digest of the same bytes.
func (g *Gate) decideAsCanonical(ctx context.Context, image signatures.Image, asAsked Verdict) Verdict {
	canonical := *image.Manifest
	canonical.Digest = digest.Canonical.FromBytes(canonical.Raw)
	v := g.decide(ctx, signatures.Image{Repository: image.Repository, Tag: image.Tag, Manifest: &canonical})
	if v.Outcome == trust.Refused {
		return asAsked
	}
	v.Digest = image.Manifest.Digest
	return v
}

func (g *Gate) keepFor(d *trust.Decision, ttl time.Duration) Verdict {
	return Verdict{Decision: d, Until: time.Now().Add(ttl)}
}
