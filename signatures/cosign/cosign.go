// Package cosign verifies cosign signatures and attestations: by key, keyless, or by a certificate from
// the publisher's own CA; under .sig and .att tags, as OCI 1.1 referrers, or in Sigstore bundles.
package cosign

import (
	"cmp"
	"context"
	"crypto"
	"errors"
	"fmt"
	"strings"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"
	"golang.org/x/sync/semaphore"

	"github.com/sealgate/sealgate/signatures"
	"github.com/sealgate/sealgate/signatures/internal/search"
)

const (
	payloadMediaType    = "application/vnd.dev.cosign.simplesigning.v1+json"
	envelopeMediaType   = "application/vnd.dsse.envelope.v1+json"
	bundleMediaType     = "application/vnd.dev.sigstore.bundle" // followed by a version
	legacyArtifactType  = "application/vnd.dev.cosign.artifact."
	signingPredicate    = "https://sigstore.dev/cosign/sign/v1"
	predicateAnnotation = "dev.sigstore.bundle.predicateType"
)

// Options describe a signer. Exactly one of Keys, Keyless and Certificate is set.
type Options struct {
	Keys        []crypto.PublicKey
	Keyless     *Keyless
	Certificate *Certificate

	RequireLog  bool        // a Rekor entry must be bound to the signature
	TrustedRoot TrustedRoot // needed for Keyless and RequireLog; lets a Certificate use timestamps

	Annotations map[string]string    // required in a signature; attestations have none
	Identity    *signatures.Identity // nil ignores the signed reference
	Repository  string               // where the signatures are, if not beside the image
}

type verifier struct {
	Options
	authority authority
}

// authority decides whether the right party made a signature. It returns a verified finding or why not.
type authority interface {
	authenticate(ctx context.Context, v *verifier, e *evidence) (signatures.Finding, error)
	facts() signatures.Facts
}

// New returns the verifier of one signer.
func New(options Options) (signatures.AttestationVerifier, error) {
	v := &verifier{Options: options}
	var err error
	switch keys, keyless, certificate := len(options.Keys) > 0, options.Keyless != nil, options.Certificate != nil; {
	case keys && !keyless && !certificate:
		v.authority, err = newKeyAuthority(options.Keys)
	case keyless && !keys && !certificate:
		v.authority, err = newKeylessAuthority(*options.Keyless)
	case certificate && !keys && !keyless:
		v.authority, err = newCertificateAuthority(*options.Certificate)
	default:
		err = errors.New("give exactly one of key, keyless and certificate")
	}
	if err == nil && options.TrustedRoot == nil && (options.Keyless != nil || options.RequireLog) {
		err = errors.New("a trusted root is needed")
	}
	if err == nil && options.Identity != nil {
		err = options.Identity.Validate()
	}
	if err != nil {
		return nil, err
	}
	return v, nil
}

func (v *verifier) Facts() signatures.Facts {
	facts := v.authority.facts()
	if remote, ok := v.TrustedRoot.(*tufRoot); ok {
		facts.Network = []string{"the TUF repository " + remote.Mirror + "; give trustedRoot"}
	}
	if v.Repository != "" {
		facts.Repositories = []string{v.Repository}
	}
	return facts
}

// goal is what a search is for: signatures, or attestations of one type.
type goal struct {
	suffix    string // of the tag
	layerType string // of the layers outside bundles
	predicate string
	limit     int64
	accept    func(*evidence) error // the last check, on authentic evidence about the image
}

func (v *verifier) Verify(ctx context.Context, source signatures.Source, image signatures.Image, report func(signatures.Finding)) {
	s := search.New(source, image, report)
	v.search(ctx, s, goal{"sig", payloadMediaType, signingPredicate, signatures.MaxSignatureSize, func(e *evidence) error {
		claims := e.claimsAbout(image.Manifest)
		if v.Identity != nil {
			if claims.reference == "" {
				return errors.New("it names no image reference, and signedIdentity is set")
			}
			if err := v.Identity.Match(image, claims.reference); err != nil {
				return err
			}
		}
		return search.RequireAnnotations(v.Annotations, claims.annotations)
	}})
	s.Finish("no cosign signature under the .sig tag or among the referrers")
}

func (v *verifier) VerifyAttestations(ctx context.Context, source signatures.Source, image signatures.Image, predicateType string,
	accept func([]byte) error, report func(signatures.Finding),
) {
	s := search.New(source, image, report)
	v.search(ctx, s, goal{"att", envelopeMediaType, predicateType, signatures.MaxAttestationSize, func(e *evidence) error { return accept(e.payload) }})
	s.Finish("no attestation of this type under the .att tag or among the referrers")
}

func (v *verifier) search(ctx context.Context, s *search.Search, g goal) {
	repository := cmp.Or(v.Repository, s.Image.Repository)
	byTag := func() {
		location := "." + g.suffix + " tag"
		m, err := s.Source.Manifest(ctx, repository, tag(s.Image.Manifest.Digest, g.suffix))
		if err == nil {
			v.tryLayers(ctx, s, g, location, repository, m)
		} else if !errors.Is(err, signatures.ErrNotFound) {
			s.Report(signatures.FetchFailed(location, err))
		}
	}
	byReferrers := func() {
		s.Referrers(ctx, repository, g.rank, func(location string, m *signatures.Manifest) {
			v.tryLayers(ctx, s, g, location, repository, m)
		})
	}
	search.Each(ctx, s, []func(){byTag, byReferrers}, func(look func()) { look() })
}

func (g goal) rank(referrer ocispec.Descriptor) search.Rank {
	switch claimed := referrer.Annotations[predicateAnnotation]; {
	case referrer.ArtifactType == legacyArtifactType+g.suffix+".v1+json":
		return search.Likely
	case !strings.HasPrefix(referrer.ArtifactType, bundleMediaType):
		return search.Foreign
	case claimed == g.predicate:
		return search.Likely
	case claimed == "":
		return search.Possible
	}
	return search.Unlikely
}

func (v *verifier) tryLayers(ctx context.Context, s *search.Search, g goal, location, repository string, m *signatures.Manifest) {
	var wanted []int
	for i, layer := range m.Layers {
		claimed := cmp.Or(layer.Annotations["predicateType"], m.Annotations[predicateAnnotation], g.predicate)
		switch {
		case layer.MediaType != g.layerType && !strings.HasPrefix(layer.MediaType, bundleMediaType):
			s.Saw(layer.MediaType)
		case claimed != g.predicate && layer.Size > signatures.MaxSignatureSize: // too large to fetch on the chance of a wrong label
			s.Saw("an attestation of type " + claimed)
		case s.Try():
			wanted = append(wanted, i)
		}
	}
	search.Each(ctx, s, wanted, func(i int) {
		where := location
		if len(m.Layers) > 1 {
			where = fmt.Sprintf("%s, layer %d", location, i+1)
		}
		v.tryLayer(ctx, s, g, where, repository, m.Layers[i])
	})
}

// largeDocuments bounds the memory that large attestations take, over all signers and images.
var largeDocuments = semaphore.NewWeighted(signatures.MaxAttestationSize)

func (v *verifier) tryLayer(ctx context.Context, s *search.Search, g goal, location, repository string, layer ocispec.Descriptor) {
	if layer.Size > signatures.MaxSignatureSize && layer.Size <= g.limit {
		if err := largeDocuments.Acquire(ctx, layer.Size); err != nil {
			s.Report(signatures.FetchFailed(location, err))
			return
		}
		defer largeDocuments.Release(layer.Size)
	}
	untrusted, ok := s.Blob(ctx, location, repository, layer, g.limit)
	if !ok {
		return
	}
	e, err := readEvidence(layer, untrusted)
	if err != nil {
		s.Report(signatures.Reject(location, err))
		return
	}
	if e.predicateType != g.predicate {
		s.Saw(e.describe())
		return
	}
	finding, err := v.authority.authenticate(ctx, v, e)
	if err == nil && e.claimsAbout(s.Image.Manifest) == nil {
		err = fmt.Errorf("it signs another image, %s", e.subjects[0].digest)
	}
	if err == nil {
		err = g.accept(e)
	}
	switch {
	case errors.Is(err, errNoRoot):
		finding = signatures.FetchFailed(location, err)
	case err != nil:
		finding = signatures.Reject(location, err)
	}
	finding.Location = location
	s.Report(finding)
}

func tag(subject digest.Digest, suffix string) string {
	return strings.Replace(subject.String(), ":", "-", 1) + "." + suffix
}
