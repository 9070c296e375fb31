package pgp

import (
	"bytes"
	"compress/zlib"
	"crypto"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp/packet"
	"pgregory.net/rapid"

	"github.com/sealgate/sealgate/e2e/testkit"
	"github.com/sealgate/sealgate/signatures"
	"github.com/sealgate/sealgate/signatures/internal/sigtest"
)

func compress(packets []byte) []byte {
	out := bytes.NewBuffer([]byte{byte(packet.CompressionZLIB)})
	w := zlib.NewWriter(out)
	testkit.Must(w.Write(packets))
	testkit.Check(w.Close())
	return wrap(tagCompressed, out.Bytes())
}

func TestMessages(t *testing.T) {
	e := newKey()
	key := e.PrivateKey
	type sig = *packet.Signature
	good, onePass := sign(key, text), wrap(tagOnePass, make([]byte, 13))
	padded := func(size int) []byte {
		content := make([]byte, size)
		return compress(slices.Concat(sign(key, content), literal(content)))
	}
	for _, c := range []struct {
		name    string
		message []byte
		want    string
	}{
		{"one-pass", slices.Concat(onePass, literal(text), good), ""},
		{"compressed", compress(signed(key)), ""},
		{"only the data compressed", slices.Concat(good, compress(literal(text))), ""},
		{"a stranger signed too", slices.Concat(sign(newKey().PrivateKey, text), signed(key)), ""},
		{"altered", slices.Concat(good, literal([]byte("another text"))), "does not match"},
		{"unsigned", literal(text), "not signed"},
		{"detached", good, "no literal data"},
		{"second literal", slices.Concat(signed(key), literal(text)), "out of order"},
		{"second literal as a signature", slices.Concat(onePass, signed(key), literal(text)), "where a signature belongs"},
		{"one-pass with no signature", slices.Concat(onePass, literal(text)), "out of order"},
		{"compressed twice", compress(compress(signed(key))), "no literal data"},
		{"under the size limit", padded(signatures.MaxSignatureSize - 1000), ""},
		{"over the size limit", padded(signatures.MaxSignatureSize), "limit of 1 MiB"},
		{"too many signatures", slices.Concat(bytes.Repeat(good, 17), literal(text)), "limit of 16"},
		{"SHA-512", signed(key, func(s sig) { s.Hash = crypto.SHA512 }), ""},
		{"SHA-1", signed(key, func(s sig) { s.Hash = crypto.SHA1 }), "weak hash"},
		{"not yet expired", signed(key, func(s sig) { s.SigLifetimeSecs = new(uint32(2*oneHour + 1)) }), ""},
		{"expired", signed(key, func(s sig) { s.SigLifetimeSecs = new(uint32(2 * oneHour)) }), "signature expired"},
		{"a fast clock", signed(key, func(s sig) { s.CreationTime = now.Add(time.Minute) }), ""},
		{"from the future", signed(key, func(s sig) { s.CreationTime = now.Add(time.Hour) }), "future"},
		{"older than its key", signed(key, func(s sig) { s.CreationTime = born.Add(-time.Second) }), "older than key"},
		{"a certification", signed(key, func(s sig) { s.SigType = packet.SigTypePositiveCert }), "does not sign a document"},
		{"notation", signed(key, func(s sig) { s.Notations = []*packet.Notation{{Name: "n@example.com"}} }), ""},
		{"critical notation", signed(key, func(s sig) { s.Notations = []*packet.Notation{{Name: "n@example.com", IsCritical: true}} }), "critical notation"},
	} {
		t.Run(c.name, func(t *testing.T) {
			_, err := verify(export(e), c.message)
			sigtest.ExpectError(t, err, c.want)
		})
	}
}

func TestNoChangedByteChangesTheText(t *testing.T) {
	sigtest.FixSeed(t)
	e := newKey()
	ring := testkit.Must(ParseKeyring(export(e)))
	rapid.Check(t, func(t *rapid.T) {
		content := rapid.SliceOf(rapid.Byte()).Draw(t, "content")
		message := slices.Concat(sign(e.PrivateKey, content), literal(content))
		if _, err := ring.Verify(testkit.Must(ParseMessage(message)), now); err != nil {
			t.Fatal(err)
		}
		message[len(message)-1-rapid.IntRange(0, len(message)-1).Draw(t, "from the end")] ^= rapid.ByteMin(1).Draw(t, "bits")
		if m, err := ParseMessage(message); err == nil && !bytes.Equal(m.Untrusted, content) {
			if _, err := ring.Verify(m, now); err == nil {
				t.Fatalf("%q verifies", m.Untrusted)
			}
		}
	})
}

func FuzzMessage(f *testing.F) {
	seeded := func(c *packet.Config) { c.Rand = rand.NewChaCha8([32]byte{}) } // the same key in every worker process
	key := &testkit.PGPKey{Entity: newKey(seeded), Config: config()}
	ring := testkit.Must(ParseKeyring(key.Armored()))
	for _, seed := range [][]byte{signed(key.PrivateKey), compress(key.SignMessage(text)), key.ClearSign(text), sign(key.PrivateKey, text)} {
		f.Add(seed)
	}
	detached := func(data []byte) (*Message, error) { return ParseDetached(data, []byte("never signed")) }
	f.Fuzz(func(t *testing.T, data []byte) {
		for _, parse := range []func([]byte) (*Message, error){ParseMessage, ParseClearSigned, detached} {
			if m, err := parse(data); err == nil {
				m.Extracted()
				if _, err := ring.Verify(m, now); err == nil && !bytes.Equal(m.Untrusted, text) {
					t.Fatalf("%q verifies", m.Untrusted)
				}
			}
		}
	})
}
