package testkit

import (
	"context"
	"crypto"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"time"

	"github.com/notaryproject/notation-go"
	"github.com/notaryproject/notation-go/signer"
	"github.com/sigstore/sigstore/pkg/cryptoutils"
)

// Media types that Notary uses.
const (
	JWS        = "application/jose+json"
	COSE       = "application/cose"
	NotaryType = "application/vnd.cncf.notary.signature"
)

// NotaryIdentity matches the certificates that [Certificate.Issue] makes.
const NotaryIdentity = "x509.subject: C=US, ST=WA, O=Example"

// Certificate is a certificate with its key and its issuers.
type Certificate struct {
	*x509.Certificate
	Key   crypto.Signer
	Chain []*x509.Certificate // itself first
}

// NewCA makes a root that meets Notary's rules.
func NewCA(name string, adjust ...func(*x509.Certificate)) *Certificate {
	return (*Certificate)(nil).IssueFor(NewCosignKey().PrivateKey, name, append([]func(*x509.Certificate){AsCA}, adjust...)...)
}

// AsCA turns a template into that of a CA.
func AsCA(c *x509.Certificate) {
	c.IsCA, c.KeyUsage, c.ExtKeyUsage = true, x509.KeyUsageCertSign|x509.KeyUsageCRLSign, nil
}

// Issue makes a code-signing certificate with a new P-256 key. Each adjust may change its template.
func (c *Certificate) Issue(name string, adjust ...func(*x509.Certificate)) *Certificate {
	return c.IssueFor(NewCosignKey().PrivateKey, name, adjust...)
}

// IssueFor is like Issue for a given key. If c is nil, the certificate is self-signed.
func (c *Certificate) IssueFor(key crypto.Signer, name string, adjust ...func(*x509.Certificate)) *Certificate {
	template := &x509.Certificate{
		Subject:   pkix.Name{Country: []string{"US"}, Province: []string{"WA"}, Organization: []string{"Example"}, CommonName: name},
		NotBefore: time.Now().Add(-48 * time.Hour), NotAfter: time.Now().AddDate(1, 0, 0), BasicConstraintsValid: true,
		KeyUsage: x509.KeyUsageDigitalSignature, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageCodeSigning},
	}
	for _, change := range adjust {
		change(template)
	}
	if c == nil {
		c = &Certificate{Certificate: template, Key: key}
	}
	issued := Must(x509.ParseCertificate(Must(x509.CreateCertificate(rand.Reader, template, c.Certificate, key.Public(), c.Key))))
	return &Certificate{issued, key, append([]*x509.Certificate{issued}, c.Chain...)}
}

// PEM returns the certificate.
func (c *Certificate) PEM() []byte { return Must(cryptoutils.MarshalCertificateToPEM(c.Certificate)) }

// KeyPEM returns the private key.
func (c *Certificate) KeyPEM() []byte { return Must(cryptoutils.MarshalPrivateKeyToPEM(c.Key)) }

// SignNotary signs the image with notation-go's signer, and returns the signature's manifest.
func (c *Certificate) SignNotary(r *Repository, image Image, envelopeType string) Image {
	notary := Must(signer.NewGenericSigner(c.Key, c.Chain))
	envelope, _, err := notary.Sign(context.Background(), *image.Subject(), notation.SignerSignOptions{SignatureMediaType: envelopeType})
	Check(err)
	return r.Attach(image, NotaryType, r.PushBlob(envelopeType, envelope))
}
