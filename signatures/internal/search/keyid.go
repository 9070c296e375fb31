package search

import (
	"crypto"
	"crypto/x509"

	"github.com/opencontainers/go-digest"
)

// KeyID names a public key the same way in every format, so that a quorum sees one key as one key.
func KeyID(key crypto.PublicKey) string {
	der, err := x509.MarshalPKIXPublicKey(key)
	if err != nil {
		return "key of an unknown kind"
	}
	return "key " + digest.FromBytes(der).String()
}
