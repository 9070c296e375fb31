// Package notary verifies Notary Project signatures, in JWS and COSE envelopes.
package notary

import (
	"context"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sealgate/sealgate/signatures"
	"github.com/sealgate/sealgate/signatures/internal/search"
)

const (
	artifactType         = "application/vnd.cncf.notary.signature"
	thumbprintAnnotation = "io.cncf.notary.x509chain.thumbprint#S256"
)

// Revocation says what the revocation status of a certificate decides.
type Revocation string

// The choices of [Revocation]. The default is Enforce, or Log for a permissive signer.
const (
	Enforce Revocation = "enforce"
	Log     Revocation = "log"
	Skip    Revocation = "skip"
)

// Options describe a signer.
type Options struct {
	CA               []*x509.Certificate // roots for the notary.x509 scheme
	SigningAuthority []*x509.Certificate // roots for notary.x509.signingAuthority
	TSA              []*x509.Certificate // roots of timestamp authorities; with any, a timestamp is required
	// TimestampAfterExpiry asks for a timestamp only once a certificate has expired.
	TimestampAfterExpiry bool
	Identities           []string // "x509.subject: …" and ARNs of AWS Signer's profiles, or only "*"
	// Permissive only notes an expired signature or certificate, or a bad timestamp.
	Permissive  bool
	Revocation  Revocation
	CRLs        []*x509.RevocationList // consulted before the network
	Annotations map[string]string      // required in the signed payload
	Client      *http.Client           // for OCSP and CRLs; nil allows no connection, to AWS either
}

type verifier struct {
	Options
	identities  []identity
	profiles    []signingProfile
	thumbprints []string
	revocation  *revocationChecker
	awsSigner   *awsSigner // nil when offline
}

// New returns the verifier of one signer.
func New(options Options) (signatures.Verifier, error) {
	if len(options.CA)+len(options.SigningAuthority) == 0 {
		return nil, errors.New("give ca or signingAuthority")
	}
	switch options.Revocation {
	case Enforce, Log, Skip:
	case "":
		options.Revocation = Enforce
		if options.Permissive {
			options.Revocation = Log
		}
	default:
		return nil, fmt.Errorf("unknown revocation %q; use enforce, log or skip", options.Revocation)
	}
	v := &verifier{Options: options}
	var err error
	if v.identities, v.profiles, err = parseIdentities(options.Identities); err != nil {
		return nil, err
	}
	if err := v.checkRootsOfProfiles(); err != nil {
		return nil, err
	}
	if options.Client != nil {
		v.awsSigner = &awsSigner{}
	}
	for _, root := range slices.Concat(options.CA, options.SigningAuthority) {
		v.thumbprints = append(v.thumbprints, digest.FromBytes(root.Raw).Encoded())
	}
	v.revocation, err = newRevocationChecker(options.CRLs, options.Client)
	return v, err
}

func (v *verifier) Facts() signatures.Facts {
	var facts signatures.Facts
	for _, root := range slices.Concat(v.CA, v.SigningAuthority) {
		name := "certificate " + root.Subject.String()
		for _, id := range v.identities {
			key := signatures.Key{ID: search.KeyID(root.PublicKey), Name: name, Expires: root.NotAfter}
			if root.IsCA {
				key.ID += " for " + id.String()
			}
			facts.Keys = append(facts.Keys, key)
		}
		for _, profile := range v.profiles {
			id := search.KeyID(root.PublicKey) + " for " + profile.String()
			facts.Keys = append(facts.Keys, signatures.Key{ID: id, Name: name, Expires: root.NotAfter})
		}
		if time.Now().After(root.NotAfter) {
			facts.Warnings = append(facts.Warnings, name+" expired on "+day(root.NotAfter))
		}
	}
	for _, list := range v.CRLs {
		if !time.Now().Before(list.NextUpdate) {
			facts.Warnings = append(facts.Warnings, fmt.Sprintf("the CRL of %s is out of date since %s", list.Issuer, day(list.NextUpdate)))
		}
	}
	if v.Revocation == Enforce && len(v.CRLs) == 0 && len(v.identities) > 0 {
		facts.Network = []string{"the OCSP and CRL servers that its certificates name; give crls, or set revocation to log or skip"}
	}
	if v.Revocation == Enforce && len(v.profiles) > 0 {
		facts.Network = append(facts.Network, "AWS Signer's GetRevocationStatus; set revocation to log or skip")
	}
	return facts
}

func (v *verifier) Verify(ctx context.Context, source signatures.Source, image signatures.Image, report func(signatures.Finding)) {
	s := search.New(source, image, report)
	s.Referrers(ctx, image.Repository, v.rank, func(r search.Referrer) {
		if r.Type() != artifactType {
			s.Saw(r.Type())
			return
		}
		if len(r.Layers) != 1 {
			r.Budget.Wasted()
			s.Report(signatures.Reject(r.Location, fmt.Errorf("a signature manifest has one layer, not %d", len(r.Layers))))
			return
		}
		layer := search.Layer{Descriptor: r.Layers[0], Repository: r.Repository, Location: r.Location}
		s.Read(ctx, layer, signatures.MaxSignatureSize, func(untrusted []byte) {
			content, err := openEnvelope(layer.MediaType, untrusted)
			if err != nil {
				r.Budget.Wasted()
				s.Report(signatures.Reject(r.Location, err))
				return
			}
			finding := v.check(ctx, image, content)
			finding.Location = r.Location
			s.Report(finding)
		})
	})
	s.Finish("no Notary signature among the referrers")
}

// rank uses the thumbprints, which nobody signed, only to choose what to fetch first.
func (v *verifier) rank(referrer ocispec.Descriptor) search.Rank {
	if referrer.ArtifactType != artifactType {
		return search.Foreign
	}
	var claimed []string
	if json.Unmarshal([]byte(referrer.Annotations[thumbprintAnnotation]), &claimed) != nil {
		return search.Possible
	}
	if slices.ContainsFunc(claimed, func(t string) bool { return slices.Contains(v.thumbprints, strings.ToLower(t)) }) {
		return search.Likely
	}
	return search.Unlikely
}

func day(t time.Time) string { return t.UTC().Format(time.DateOnly) }
