// Package forward is the parts of a forward proxy: certificates for the upstreams' names, the TLS inside a
// CONNECT, and tunnels.
package forward

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"net"
	"strings"
	"time"

	"github.com/sealgate/sealgate/proxy/internal/memo"
	"github.com/sealgate/sealgate/signatures"
)

const (
	lifetime        = 24 * time.Hour // of a certificate, which is replaced halfway
	clockSkew       = time.Hour
	maxCertificates = 1024
)

// Authority issues certificates for hosts. It is safe for concurrent use.
type Authority struct {
	ca     tls.Certificate
	key    *ecdsa.PrivateKey // of every certificate that it issues; never stored
	issued *memo.Map[string, *tls.Certificate]
}

// NewAuthority returns an authority that signs with ca.
func NewAuthority(ca tls.Certificate) (*Authority, error) {
	if len(ca.Certificate) == 0 {
		return nil, errors.New("no CA certificate is given")
	}
	var err error
	if ca.Leaf, err = x509.ParseCertificate(ca.Certificate[0]); err != nil {
		return nil, err
	}
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	issued := memo.New[string, *tls.Certificate](maxCertificates)
	return &Authority{ca: ca, key: key, issued: issued}, err
}

// Certificate returns one for a host name or an IP address.
func (a *Authority) Certificate(host string) (*tls.Certificate, error) {
	if known, ok := a.issued.Get(host); ok && time.Since(known.Leaf.NotBefore) < clockSkew+lifetime/2 {
		return known, nil
	}
	now := time.Now()
	template := &x509.Certificate{
		Subject:   pkix.Name{Organization: []string{"Sealgate"}},
		NotBefore: now.Add(-clockSkew), NotAfter: signatures.Earliest(now.Add(lifetime), a.ca.Leaf.NotAfter),
		KeyUsage: x509.KeyUsageDigitalSignature, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth},
		BasicConstraintsValid: true,
	}
	if ip := net.ParseIP(strings.Trim(host, "[]")); ip != nil {
		template.IPAddresses = []net.IP{ip}
	} else {
		template.DNSNames = []string{host}
	}
	der, err := x509.CreateCertificate(rand.Reader, template, a.ca.Leaf, a.key.Public(), a.ca.PrivateKey)
	if err != nil {
		return nil, err
	}
	issued := &tls.Certificate{Certificate: append([][]byte{der}, a.ca.Certificate...), PrivateKey: a.key}
	if issued.Leaf, err = x509.ParseCertificate(der); err != nil {
		return nil, err
	}
	a.issued.Set(strings.Clone(host), issued)
	return issued, nil
}
