package testkit

import (
	"bytes"
	"fmt"
	"strings"

	"github.com/ProtonMail/go-crypto/openpgp"
	"github.com/ProtonMail/go-crypto/openpgp/armor"
	"github.com/ProtonMail/go-crypto/openpgp/clearsign"
	"github.com/ProtonMail/go-crypto/openpgp/packet"
	"github.com/opencontainers/go-digest"
)

// PGPKey signs simple signatures and CNAB files.
type PGPKey struct {
	*openpgp.Entity
	Config *packet.Config // for the signatures that it makes
}

// NewPGPKey makes an Ed25519 key.
func NewPGPKey(name string) *PGPKey {
	config := &packet.Config{Algorithm: packet.PubKeyAlgoEdDSA}
	return &PGPKey{Must(openpgp.NewEntity(name, "", name+"@example.com", config)), config}
}

// Armored returns the public key.
func (k *PGPKey) Armored() []byte {
	var out bytes.Buffer
	w := Must(armor.Encode(&out, openpgp.PublicKeyType, nil))
	Check(k.Serialize(w))
	Check(w.Close())
	return append(out.Bytes(), '\n')
}

// SignMessage returns a binary signed message.
func (k *PGPKey) SignMessage(content []byte) []byte {
	var out bytes.Buffer
	w := Must(openpgp.Sign(&out, k.Entity, &openpgp.FileHints{IsBinary: true}, k.Config))
	Must(w.Write(content))
	Check(w.Close())
	return out.Bytes()
}

// SimplePayload returns the payload of a simple signature.
func SimplePayload(d digest.Digest, reference string) []byte {
	return fmt.Appendf(nil, `{"critical":{"identity":{"docker-reference":%q},"image":{"docker-manifest-digest":%q},"type":"atomic container signature"},"optional":{}}`, reference, d)
}

// SignSimple puts a simple signature for reference in the lookaside.
func (k *PGPKey) SignSimple(r *Repository, image Image, reference string) {
	r.AddLookaside(image, k.SignMessage(SimplePayload(image.Digest, reference)))
}

// ClearSign returns a clear-signed text.
func (k *PGPKey) ClearSign(text []byte) []byte {
	var out bytes.Buffer
	w := Must(clearsign.Encode(&out, k.PrivateKey, k.Config))
	Must(w.Write(text))
	Check(w.Close())
	return append(out.Bytes(), '\n')
}

// CNABBundle returns a bundle.json that lists the digests.
func CNABBundle(name, version string, images ...digest.Digest) []byte {
	var entries []string
	for _, d := range images {
		entries = append(entries, fmt.Sprintf(`{"imageType": "docker", "digest": %q}`, d))
	}
	return fmt.Appendf(nil, "{\n  \"name\": %q,\n  \"version\": %q,\n  \"invocationImages\": [%s]\n}", name, version, strings.Join(entries, ", "))
}
