package proxy

import (
	"context"
	"errors"
	"fmt"

	"github.com/distribution/distribution/v3/registry/api/errcode"

	"github.com/sealgate/sealgate/proxy/internal/gate"
	"github.com/sealgate/sealgate/proxy/internal/judge"
	"github.com/sealgate/sealgate/proxy/internal/names"
	"github.com/sealgate/sealgate/proxy/internal/push"
	"github.com/sealgate/sealgate/signatures"
	"github.com/sealgate/sealgate/trust"
)

// serveOrReadBack is serveContent for a login that may have pushed what the gate withholds.
func (x *exchange) serveOrReadBack() error {
	if x.route.kind == KindManifest {
		a, err := x.manifestOrReadBack()
		if err != nil && x.isWriting() { // a signer that got a part of the list would drop the rest
			return err
		} else if err != nil {
			return x.standInForReferrersTag(err)
		}
		x.sendManifest(a)
		return nil
	}
	withheld := x.serveContent()
	switch {
	case withheld != nil && x.route.kind == KindBlob:
		return x.readBackBlob(withheld)
	case isVerdict(withheld) && x.route.kind == KindReferrers:
		return x.readBackReferrers(withheld)
	}
	return withheld
}

func isVerdict(err error) bool { return errors.As(err, &decisionError{}) }

func (x *exchange) manifestOrReadBack() (*gate.Answer, error) {
	a, withheld := x.manifest(x.route.reference)
	if !isVerdict(withheld) {
		return a, withheld
	}
	ctx, cancel := context.WithTimeout(x.ctx, x.gate.Cache.Timeout)
	defer cancel()
	switch m, err := x.publisher().ReadBack(ctx, x.route.reference); {
	case errors.Is(err, push.ErrNotPushed):
		return nil, x.withSigningHint(a, withheld)
	case errors.Is(err, signatures.ErrNotFound):
		x.event.Decision = nil
		return nil, x.notFound(errcode.ErrorCodeManifestUnknown, err)
	case err != nil:
		return nil, withheld
	default:
		x.noteReadBack()
		return gate.NewAnswer(judge.Verdict{}, m), nil
	}
}

// withSigningHint tells a login that is refused its own push by tag what it can do.
func (x *exchange) withSigningHint(refused *gate.Answer, withheld error) error {
	p := x.publisher()
	needsNoSignature := refused.MovedFrom != "" || !refused.NotBefore.IsZero()
	if needsNoSignature || names.IsDigest(x.route.reference) || !p.HasPushed(refused.Digest) {
		return withheld
	}
	if _, err := p.ReadBack(x.ctx, refused.Digest.String()); err != nil {
		return withheld
	}
	hinted := *refused.Decision
	hinted.Hint = fmt.Sprintf("This login has just pushed it. Sign it by digest: %s@%s", x.event.Repository, refused.Digest)
	return decisionError{Decision: &hinted, advice: "sign it by digest"}
}

func (x *exchange) readBackBlob(withheld error) error {
	blob, err := x.publisher().EvidenceBlob(x.ctx, x.route.digest())
	if err != nil {
		return withheld
	}
	x.noteReadBack()
	return x.sendBlob(blob)
}

func (x *exchange) readBackReferrers(withheld error) error {
	ctx, cancel := context.WithTimeout(x.ctx, x.gate.Cache.Timeout)
	defer cancel()
	switch list, err := x.publisher().Referrers(ctx, x.route.digest()); {
	case err == nil:
		x.noteReadBack()
		return x.sendReferrers(list)
	case !errors.Is(err, push.ErrNotPushed):
		return err
	case x.client.ToPush && x.event.Decision.Outcome == trust.Refused: // it asks only to learn whether there is a referrers API
		return x.sendReferrers(nil)
	}
	return withheld
}

// noteReadBack keeps the verdict out of the log and the metrics: nothing is pulled, and the push is on record.
func (x *exchange) noteReadBack() {
	x.event.Decision = nil
	x.warn("Sealgate has not admitted this image. The login that pushed it may read its manifest and signatures, to sign it")
}
