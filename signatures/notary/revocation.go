package notary

import (
	"bytes"
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"sync"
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
	local  []*x509.RevocationList
	online map[purpose.Purpose]revocation.Validator // empty when offline
}

func newRevocationChecker(local []*x509.RevocationList, client *http.Client) (*revocationChecker, error) {
	checker := &revocationChecker{local: local, online: map[purpose.Purpose]revocation.Validator{}}
	if client == nil {
		return checker, nil
	}
	fetcher, err := crl.NewHTTPFetcher(client)
	if err != nil {
		return nil, err
	}
	fetcher.Cache = &crlCache{entries: map[string]cachedCRL{}}
	// A responder that hangs must leave time to fall back to the CRL.
	impatient := *client
	impatient.Timeout = 5 * time.Second
	for _, use := range []purpose.Purpose{purpose.CodeSigning, purpose.Timestamping} {
		checker.online[use], err = revocation.NewWithOptions(revocation.Options{OCSPHTTPClient: &impatient, CRLFetcher: fetcher, CertChainPurpose: use})
		if err != nil {
			return nil, err
		}
	}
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
	validator := r.online[use]
	if validator == nil {
		return expires, fmt.Errorf("no current file in crls covers %s, and Sealgate is offline", open.Subject)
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

// checkLocally returns until when a local CRL vouches for cert, or the zero time if none covers it.
func (r *revocationChecker) checkLocally(cert, issuer *x509.Certificate) (time.Time, error) {
	var until time.Time
	for _, list := range r.local {
		if !bytes.Equal(list.RawIssuer, cert.RawIssuer) || list.CheckSignatureFrom(issuer) != nil {
			continue
		}
		for _, entry := range list.RevokedCertificateEntries {
			const removeFromCRL = 8
			if entry.SerialNumber.Cmp(cert.SerialNumber) == 0 && entry.ReasonCode != removeFromCRL {
				return until, fmt.Errorf("certificate %s %w", cert.Subject, errRevoked)
			}
		}
		if covers(list, cert) && list.NextUpdate.After(until) {
			until = list.NextUpdate
		}
	}
	return until, nil
}

// covers reports whether the list would name cert if it were revoked. A delta CRL would not, nor would a
// partition that was issued for another distribution point: RFC 5280, 5.2.4 and 5.2.5.
func covers(list *x509.RevocationList, cert *x509.Certificate) bool {
	for _, extension := range list.Extensions {
		if extension.Id.String() == "2.5.29.28" {
			if !slices.ContainsFunc(cert.CRLDistributionPoints, func(url string) bool { return bytes.Contains(extension.Value, []byte(url)) }) {
				return false
			}
		} else if extension.Critical || extension.Id.String() == "2.5.29.27" {
			return false
		}
	}
	return true
}

// crlCache lets a burst of verdicts share one download. It is short-lived because an issuer publishes a
// revocation long before the old list's nextUpdate.
type crlCache struct {
	mu      sync.Mutex
	entries map[string]cachedCRL
}

type cachedCRL struct {
	bundle  *crl.Bundle
	expires time.Time
}

func (c *crlCache) Get(_ context.Context, url string) (*crl.Bundle, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if entry := c.entries[url]; time.Now().Before(entry.expires) {
		return entry.bundle, nil
	}
	delete(c.entries, url)
	return nil, crl.ErrCacheMiss
}

func (c *crlCache) Set(_ context.Context, url string, bundle *crl.Bundle) error {
	const small = 64 << 10 // cheap enough to fetch for every verdict
	if len(bundle.BaseCRL.Raw) > small {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.entries[url] = cachedCRL{bundle, time.Now().Add(time.Minute)}
	}
	return nil
}
