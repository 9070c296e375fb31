package convert

import (
	"bytes"
	"crypto"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"strings"
	"time"

	"github.com/sigstore/sigstore-go/pkg/root"
	"github.com/sigstore/sigstore/pkg/cryptoutils"

	"github.com/sealgate/sealgate/config/internal/file"
)

// trustedRoot builds a trusted_root.json that holds exactly these CAs and Rekor keys. Sigstore's public
// root would trust more.
func trustedRoot(authorities, logKeys file.List) (string, error) {
	always := time.Unix(1, 0)
	read := func(value string) ([]byte, error) {
		if strings.Contains(value, "-----BEGIN ") {
			return []byte(value), nil
		}
		return readText(value)
	}
	var cas []root.CertificateAuthority
	for _, value := range authorities {
		data, err := read(value)
		if err != nil {
			return "", err
		}
		certs, err := cryptoutils.UnmarshalCertificatesFromPEM(bytes.TrimSpace(data))
		if err != nil {
			return "", err
		}
		for i, cert := range certs {
			others := append(certs[:i:i], certs[i+1:]...)
			cas = append(cas, &root.FulcioCertificateAuthority{Root: cert, Intermediates: others, ValidityPeriodStart: always})
		}
	}
	logs := map[string]*root.TransparencyLog{}
	for _, value := range logKeys {
		data, err := read(value)
		if err != nil {
			return "", err
		}
		key, err := cryptoutils.UnmarshalPEMToPublicKey(data)
		if err != nil {
			return "", err
		}
		der, err := cryptoutils.MarshalPublicKeyToDER(key)
		if err != nil {
			return "", err
		}
		id := sha256.Sum256(der)
		logs[hex.EncodeToString(id[:])] = &root.TransparencyLog{
			ID: id[:], PublicKey: key, HashFunc: crypto.SHA256, SignatureHashFunc: crypto.SHA256, ValidityPeriodStart: always,
		}
	}
	built, err := root.NewTrustedRoot(root.TrustedRootMediaType01, cas, nil, nil, logs)
	if err != nil {
		return "", err
	}
	data, err := json.Marshal(built)
	return string(data), err
}
