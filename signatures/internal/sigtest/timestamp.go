package sigtest

import (
	"crypto"
	"crypto/sha256"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"time"

	"github.com/digitorus/timestamp"
)

// AsTSA turns a certificate template into that of a timestamp authority: RFC 3161, 2.3.
func AsTSA(c *x509.Certificate) {
	usage := must(asn1.Marshal([]asn1.ObjectIdentifier{{1, 3, 6, 1, 5, 5, 7, 3, 8}}))
	c.ExtKeyUsage, c.ExtraExtensions = nil, []pkix.Extension{{Id: asn1.ObjectIdentifier{2, 5, 29, 37}, Critical: true, Value: usage}}
}

// Timestamp returns an RFC 3161 response which says that content existed at a time, give or take a second.
func Timestamp(authority *x509.Certificate, key crypto.Signer, content []byte, at time.Time) []byte {
	sum := sha256.Sum256(content)
	stamp := timestamp.Timestamp{
		HashAlgorithm: crypto.SHA256, HashedMessage: sum[:], Time: at.UTC(), Accuracy: time.Second,
		Policy: asn1.ObjectIdentifier{1, 2, 3}, AddTSACertificate: true,
	}
	return must(stamp.CreateResponseWithOpts(authority, key, crypto.SHA256))
}
