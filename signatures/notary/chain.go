package notary

import (
	"crypto/x509"
	"crypto/x509/pkix"
	"fmt"
	"slices"
)

// checkChain applies those "Certificate Requirements" that notation-core-go leaves out.
func checkChain(chain []*x509.Certificate) error {
	if slices.Contains(chain[0].ExtKeyUsage, x509.ExtKeyUsageAny) {
		return fmt.Errorf("certificate %s must not have anyExtendedKeyUsage", chain[0].Subject)
	}
	criticalConstraints := func(e pkix.Extension) bool { return e.Critical && e.Id.String() == "2.5.29.19" }
	for i, cert := range chain {
		if cert.SignatureAlgorithm == x509.SHA1WithRSA || cert.SignatureAlgorithm == x509.ECDSAWithSHA1 {
			return fmt.Errorf("certificate %s is signed with SHA-1", cert.Subject)
		}
		if i > 0 && !slices.ContainsFunc(cert.Extensions, criticalConstraints) {
			return fmt.Errorf("the basicConstraints of CA certificate %s must be marked critical", cert.Subject)
		}
	}
	return nil
}
