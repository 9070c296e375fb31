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
	"sync"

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

// candidate is a layer that may be what the search is for.
type candidate struct {
	location string
	layer    ocispec.Descriptor
}

func (v *verifier) search(ctx context.Context, s *search.Search, g goal) {
	repository := cmp.Or(v.Repository, s.Image.Repository)
	try := func(candidates []candidate) {
		n := 0
		for n < len(candidates) && s.Try() {
			n++
		}
		search.Each(ctx, s, candidates[:n], func(c candidate) { v.tryLayer(ctx, s, g, c.location, repository, c.layer) })
	}
	// Layers labelled as something else wait, so that they cannot use up the limit.
	var mu sync.Mutex
	var waiting []candidate
	tryManifest := func(location string, m *signatures.Manifest) {
		likely, unlikely := g.candidates(s, location, m)
		mu.Lock()
		waiting = append(waiting, unlikely[:min(len(unlikely), signatures.MaxSignatures+1)]...)
		mu.Unlock()
		try(likely)
	}
	byTag := func() {
		location := "." + g.suffix + " tag"
		m, err := s.Source.Manifest(ctx, repository, tag(s.Image.Manifest.Digest, g.suffix))
		if err == nil {
			tryManifest(location, m)
		} else if !errors.Is(err, signatures.ErrNotFound) {
			s.Report(signatures.FetchFailed(location, err))
		}
	}
	byReferrers := func() { s.Referrers(ctx, repository, g.rank, tryManifest) }
	search.Each(ctx, s, []func(){byTag, byReferrers}, func(look func()) { look() })
	try(waiting)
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

// candidates sorts a manifest's layers by their labels, which nobody signed.
func (g goal) candidates(s *search.Search, location string, m *signatures.Manifest) (likely, unlikely []candidate) {
	for i, layer := range m.Layers {
		c := candidate{location, layer}
		if len(m.Layers) > 1 {
			c.location = fmt.Sprintf("%s, layer %d", location, i+1)
		}
		switch claimed := cmp.Or(layer.Annotations["predicateType"], m.Annotations[predicateAnnotation], g.predicate); {
		case layer.MediaType != g.layerType && !strings.HasPrefix(layer.MediaType, bundleMediaType):
			s.Saw(layer.MediaType)
		case claimed == g.predicate:
			likely = append(likely, c)
		case layer.Size > signatures.MaxSignatureSize: // too large to fetch on the chance of a wrong label
			s.Saw("an attestation of type " + claimed)
		default:
			unlikely = append(unlikely, c)
		}
	}
	return likely, unlikely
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
