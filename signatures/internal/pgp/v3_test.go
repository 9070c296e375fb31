package pgp

import (
	"crypto"
	"crypto/rsa"
	"encoding/binary"
	"math/big"
	"slices"
	"testing"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp"
	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"github.com/sealgate/sealgate/e2e/testkit"
	"github.com/sealgate/sealgate/signatures/internal/sigtest"
)

func newRSAKey() *openpgp.Entity {
	return newKey(func(c *packet.Config) { c.Algorithm, c.RSABits = packet.PubKeyAlgoRSA, 1024 })
}

// signV3 returns the body of a version 3 signature packet over text: RFC 4880, 5.2.2.
func signV3(key *packet.PrivateKey, function crypto.Hash, at time.Time) []byte {
	hashed := binary.BigEndian.AppendUint32([]byte{0}, uint32(at.Unix()))
	h := function.New()
	h.Write(slices.Concat(text, hashed))
	sum := h.Sum(nil)
	value := new(big.Int).SetBytes(testkit.Must(rsa.SignPKCS1v15(nil, key.PrivateKey.(*rsa.PrivateKey), function, sum)))
	body := binary.BigEndian.AppendUint64(slices.Concat([]byte{3, 5}, hashed), key.KeyId)
	body = append(body, 1, map[crypto.Hash]byte{crypto.SHA1: 2, crypto.SHA256: 8}[function], sum[0], sum[1])
	return append(binary.BigEndian.AppendUint16(body, uint16(value.BitLen())), value.Bytes()...)
}

func TestVersion3(t *testing.T) {
	e := newRSAKey()
	keyring, good := export(e), signV3(e.PrivateKey, crypto.SHA256, born)
	changed := func(at int, value byte) []byte { return slices.Replace(slices.Clone(good), at, at+1, value) }
	short := good // one value in 256 has a leading zero, which the packet leaves out
	for at := born; len(short) == 21+128; at = at.Add(time.Second) {
		short = signV3(e.PrivateKey, crypto.SHA256, at)
	}
	for _, c := range []struct {
		name          string
		keyring, body []byte
		want          string
	}{
		{"good", keyring, good, ""},
		{"short value", keyring, short, ""},
		{"SHA-1", keyring, signV3(e.PrivateKey, crypto.SHA1, born), "weak hash"},
		{"MD5", keyring, changed(16, 1), "not supported"},
		{"DSA", keyring, changed(15, 17), "not supported"},
		{"another time", keyring, changed(6, good[6]+1), "does not match"},
		{"another type", keyring, changed(2, 1), "does not match"},
		{"another issuer", keyring, changed(7, good[7]+1), "not in the keyring"},
		{"truncated", keyring, good[:len(good)-1], "wrong length"},
		{"only a header", keyring, good[:20], "malformed"},
		{"revoked key", slices.Concat(keyring, revoke(e)), good, "revoked"},
	} {
		t.Run(c.name, func(t *testing.T) {
			_, err := verify(c.keyring, slices.Concat(wrap(tagSignature, c.body), literal(text)))
			sigtest.ExpectError(t, err, c.want)
		})
	}
}

func FuzzVersion3(f *testing.F) {
	e := newRSAKey()
	f.Add(signV3(e.PrivateKey, crypto.SHA256, born))
	f.Fuzz(func(t *testing.T, body []byte) {
		if sig, err := parseV3(body); err == nil && sig.matches(e.PrimaryKey, []byte("never signed")) == nil {
			t.Fatal("it verifies over another text")
		}
	})
}
