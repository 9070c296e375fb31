package pgp

import (
	"bytes"
	"crypto"
	"io"
	"slices"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp"
	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"github.com/sealgate/sealgate/e2e/testkit"
)

var (
	text = []byte("the signed text")
	born = time.Date(2020, 1, 1, 0, 0, 0, 0, time.UTC) // of every key
	now  = born.Add(2 * time.Hour)
)

const oneHour = 3600

func config(adjust ...func(*packet.Config)) *packet.Config {
	c := &packet.Config{Algorithm: packet.PubKeyAlgoEdDSA, Time: func() time.Time { return born }}
	for _, change := range adjust {
		change(c)
	}
	return c
}

func shortLived(c *packet.Config) { c.KeyLifetimeSecs = oneHour }

func newKey(adjust ...func(*packet.Config)) *openpgp.Entity {
	return testkit.Must(openpgp.NewEntity("test", "", "", config(adjust...)))
}

func addSubkey(e *openpgp.Entity, adjust ...func(*packet.Config)) *openpgp.Subkey {
	testkit.Check(e.AddSigningSubkey(config(adjust...)))
	return &e.Subkeys[len(e.Subkeys)-1]
}

func export(p interface{ Serialize(io.Writer) error }) []byte {
	var out bytes.Buffer
	testkit.Check(p.Serialize(&out))
	return out.Bytes()
}

func wrap(tag uint8, body []byte) []byte {
	return export(&packet.OpaquePacket{Tag: tag, Contents: body})
}

func literal(content []byte) []byte {
	return wrap(tagLiteral, slices.Concat([]byte{'b', 0, 0, 0, 0, 0}, content))
}

// sign returns a signature packet. Unlike go-crypto's own functions, it signs with any key in any state.
func sign(key *packet.PrivateKey, content []byte, adjust ...func(*packet.Signature)) []byte {
	sig := &packet.Signature{Version: key.Version, PubKeyAlgo: key.PubKeyAlgo, Hash: crypto.SHA256, CreationTime: born, IssuerKeyId: &key.KeyId}
	for _, change := range adjust {
		change(sig)
	}
	unsalted := &packet.Config{NonDeterministicSignaturesViaNotation: new(false)}
	h := testkit.Must(sig.PrepareSign(unsalted))
	h.Write(content)
	testkit.Check(sig.Sign(h, key, unsalted))
	return export(sig)
}

func signed(key *packet.PrivateKey, adjust ...func(*packet.Signature)) []byte {
	return slices.Concat(sign(key, text, adjust...), literal(text))
}

func verify(keyring, message []byte) (Proof, error) {
	m, err := ParseMessage(message)
	if err != nil {
		return Proof{}, err
	}
	return testkit.Must(ParseKeyring(keyring)).Verify(m, now)
}
