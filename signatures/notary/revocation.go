package notary

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/notaryproject/notation-core-go/revocation"
	"github.com/notaryproject/notation-core-go/revocation/crl"
	"github.com/notaryproject/notation-core-go/revocation/purpose"
	"github.com/notaryproject/notation-core-go/revocation/result"

	"github.com/sealgate/sealgate/signatures"
)

var errRevoked = errors.New("is revoked")

// revocationChecker asks the local CRLs first, and the network about the certificates that they leave open.
type revocationChecker struct {
	local   []*x509.RevocationList
	client  *http.Client // nil when offline
	fetcher crl.Fetcher
}

func newRevocationChecker(local []*x509.RevocationList, client *http.Client) (*revocationChecker, error) {
	checker := &revocationChecker{local: local, client: client}
	if client == nil {
		return checker, nil
	}
	fetcher, err := crl.NewHTTPFetcher(client)
	if err != nil {
		return nil, err
	}
	fetcher.Cache = &crlCache{entries: map[string]cachedCRL{}}
	checker.fetcher = fetcher
	return checker, nil
}

// check returns errRevoked, another error if a status is unknown, or the time when a local CRL runs out.
func (r *revocationChecker) check(ctx context.Context, use purpose.Purpose, chain []*x509.Certificate, signedAt, now time.Time) (time.Time, error) {
	var expires time.Time
	var open *x509.Certificate
	asked := slices.Clone(chain)
	for i, cert := range chain[:len(chain)-1] {
		until, err := r.checkLocally(cert, chain[i+1])
		switch {
		case err != nil:
			return expires, err
		case now.Before(until):
			expires = signatures.Earliest(expires, until)
			settled := *cert
			settled.OCSPServer, settled.CRLDistributionPoints = nil, nil
			asked[i] = &settled
		case len(cert.OCSPServer)+len(cert.CRLDistributionPoints) > 0:
			open = cert
		case !until.IsZero():
			return expires, fmt.Errorf("the CRL that covers %s is out of date since %s", cert.Subject, day(until))
		}
	}
	if open == nil {
		return expires, nil
	}
	if r.client == nil {
		return expires, fmt.Errorf("no current file in crls covers %s, and Sealgate is offline", open.Subject)
	}
	validator, err := revocation.NewWithOptions(revocation.Options{OCSPHTTPClient: ocspClient(r.client, chain), CRLFetcher: r.fetcher, CertChainPurpose: use})
	if err != nil {
		return expires, err
	}
	results, err := validator.ValidateContext(ctx, revocation.ValidateContextOptions{CertChain: asked, AuthenticSigningTime: signedAt})
	if err != nil {
		return expires, fmt.Errorf("checking revocation: %w", err)
	}
	for i, status := range results {
		switch status.Result {
		case result.ResultOK, result.ResultNonRevokable:
		case result.ResultRevoked:
			return expires, fmt.Errorf("certificate %s %w", chain[i].Subject, errRevoked)
		default:
			err = fmt.Errorf("the revocation status of %s is unknown", chain[i].Subject)
			for _, server := range status.ServerResults {
				if server.Error != nil {
					err = fmt.Errorf("%w: %w", err, server.Error)
				}
			}
		}
	}
	return expires, err
}
