package pgp

import (
	"crypto"
	"crypto/rsa"
	"encoding/binary"
	"errors"
	"fmt"
	"hash"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp"
	"github.com/ProtonMail/go-crypto/openpgp/packet"
)

// parseV3 reads a version 3 signature packet (RFC 4880, 5.2.2). go-crypto dropped them, and Red Hat's
// production signatures use them. Only RSA is read.
//
//	version, 5, type, time (4), key ID (8), key algorithm, hash algorithm, hash prefix (2), bit count (2), value
func parseV3(body []byte) (signature, error) {
	const header = 21
	if len(body) < header || body[1] != 5 {
		return signature{}, errors.New("malformed version 3 signature")
	}
	hashed, value := body[2:7], body[header:]
	if bits := int(binary.BigEndian.Uint16(body[19:])); (bits+7)/8 != len(value) {
		return signature{}, errors.New("malformed version 3 signature: wrong length")
	}
	if algorithm := packet.PublicKeyAlgorithm(body[15]); algorithm != packet.PubKeyAlgoRSA && algorithm != packet.PubKeyAlgoRSASignOnly {
		return signature{}, fmt.Errorf("version 3 signatures with key algorithm %d are not supported", algorithm)
	}
	function, ok := openpgp.HashIdToHash(body[16])
	if body[16] == 2 { // known only so that it is refused by name
		function, ok = crypto.SHA1, true
	}
	if !ok {
		return signature{}, fmt.Errorf("hash algorithm %d is not supported", body[16])
	}
	return signature{
		issuer:  binary.BigEndian.Uint64(body[7:]),
		created: time.Unix(int64(binary.BigEndian.Uint32(body[3:])), 0),
		kind:    packet.SignatureType(body[2]),
		hash:    function,
		newHash: func() (hash.Hash, error) { return function.New(), nil },
		verify: func(key *packet.PublicKey, h hash.Hash) error {
			public, ok := key.PublicKey.(*rsa.PublicKey)
			if !ok || len(value) > public.Size() {
				return errors.New("the key is of another kind or size")
			}
			h.Write(hashed)
			padded := append(make([]byte, public.Size()-len(value)), value...)
			return rsa.VerifyPKCS1v15(public, function, h.Sum(nil), padded)
		},
	}, nil
}
