// Package pgp verifies OpenPGP signatures for simple signing and CNAB. Every packet version and message
// form goes through the same checks of hash, expiry and revocation.
package pgp

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp"
	"github.com/ProtonMail/go-crypto/openpgp/armor"
	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"github.com/sealgate/sealgate/signatures"
)

// Packet tags: RFC 4880, 4.3.
const (
	tagSignature  = 2
	tagOnePass    = 4
	tagSecretKey  = 5
	tagPublicKey  = 6
	tagCompressed = 8
	tagMarker     = 10
	tagLiteral    = 11
)

// Keyring is a set of trusted public keys.
type Keyring struct {
	entities openpgp.EntityList
	skipped  []string
}

// ParseKeyring reads key files, each binary or any number of armored blocks.
func ParseKeyring(files ...[]byte) (*Keyring, error) {
	var groups [][]*packet.OpaquePacket // one for each primary key
	var revocations []*packet.Signature
	for _, file := range files {
		if len(file) >= 12 && string(file[8:12]) == "KBXf" {
			return nil, errors.New("this is a GnuPG keybox; export the keys with gpg --export --armor")
		}
		packets, err := readArmored(file)
		if err != nil {
			return nil, fmt.Errorf("not an OpenPGP keyring: %w", err)
		}
		for _, p := range packets {
			// A revocation certificate may stand anywhere, even in a file of its own.
			if sig := keyRevocation(p); sig != nil {
				revocations = append(revocations, sig)
				continue
			}
			switch {
			case p.Tag == tagSecretKey:
				return nil, errors.New("this is a private key; export the public one with gpg --export --armor")
			case p.Tag == tagPublicKey:
				groups = append(groups, []*packet.OpaquePacket{p})
			case len(groups) > 0:
				groups[len(groups)-1] = append(groups[len(groups)-1], p)
			}
		}
	}
	if len(groups) == 0 {
		return nil, errors.New("no OpenPGP public key found")
	}
	ring := &Keyring{}
	for i, group := range groups {
		entity, err := readEntity(group)
		if err != nil {
			ring.skipped = append(ring.skipped, fmt.Sprintf("key %d of the keyring is skipped: %v", i+1, err))
			continue
		}
		for _, sig := range revocations {
			if entity.PrimaryKey.VerifyRevocationSignature(sig) == nil {
				entity.Revocations = append(entity.Revocations, sig)
			}
		}
		ring.entities = append(ring.entities, entity)
	}
	return ring, nil
}

func keyRevocation(p *packet.OpaquePacket) *packet.Signature {
	if p.Tag != tagSignature {
		return nil
	}
	parsed, _ := p.Parse() // a packet that does not parse is no revocation
	if sig, ok := parsed.(*packet.Signature); ok && sig.SigType == packet.SigTypeKeyRevocation {
		return sig
	}
	return nil
}

func readEntity(packets []*packet.OpaquePacket) (*openpgp.Entity, error) {
	if _, err := packets[0].Parse(); err != nil {
		return nil, err
	}
	var data bytes.Buffer
	for _, p := range packets {
		if err := p.Serialize(&data); err != nil {
			return nil, err
		}
	}
	return openpgp.ReadEntity(packet.NewReader(&data))
}

// readArmored returns the packets of binary data, or of all the armored blocks in a text.
func readArmored(data []byte) ([]*packet.OpaquePacket, error) {
	if len(data) > 0 && data[0]&0x80 != 0 {
		return readPackets(bytes.NewReader(data))
	}
	begin := []byte("-----BEGIN PGP ")
	var packets []*packet.OpaquePacket
	for _, text := range bytes.Split(data, begin)[1:] {
		block, err := armor.Decode(io.MultiReader(bytes.NewReader(begin), bytes.NewReader(text)))
		if err != nil {
			return nil, fmt.Errorf("damaged armor: %w", err)
		}
		more, err := readPackets(block.Body)
		if err != nil {
			return nil, err
		}
		packets = append(packets, more...)
	}
	return packets, nil
}

func readPackets(r io.Reader) ([]*packet.OpaquePacket, error) {
	var packets []*packet.OpaquePacket
	for reader := packet.NewOpaqueReader(r); ; {
		p, err := reader.Next()
		if errors.Is(err, io.EOF) {
			return packets, nil
		}
		if err != nil {
			return nil, err
		}
		if p.Tag != tagMarker {
			packets = append(packets, p)
		}
	}
}

// Has reports whether a key or subkey has this fingerprint, in upper-case hexadecimal.
func (k *Keyring) Has(want string) bool {
	for _, key := range k.signingKeys() {
		if fingerprint(key.PublicKey) == want {
			return true
		}
	}
	return false
}

// Facts lists the keys that can sign, and what is wrong with them at now.
func (k *Keyring) Facts(now time.Time) signatures.Facts {
	facts := signatures.Facts{Warnings: append([]string(nil), k.skipped...)}
	for _, key := range k.signingKeys() {
		expires, err := k.standing(key.PublicKey, now)
		if err != nil {
			facts.Warnings = append(facts.Warnings, err.Error())
		}
		facts.Keys = append(facts.Keys, signatures.Key{ID: ownerID(key), Name: "OpenPGP key " + fingerprint(key.PublicKey), Expires: expires})
	}
	return facts
}

// signingKeys returns each key and subkey that its owner allows to sign, once.
func (k *Keyring) signingKeys() []openpgp.Key {
	var keys []openpgp.Key
	seen := map[string]bool{}
	add := func(public *packet.PublicKey) {
		if key := k.current(public); !seen[fingerprint(public)] && maySign(key) {
			keys = append(keys, key)
		}
		seen[fingerprint(public)] = true
	}
	for _, entity := range k.entities {
		add(entity.PrimaryKey)
		for _, subkey := range entity.Subkeys {
			add(subkey.PublicKey)
		}
	}
	return keys
}

func fingerprint(key *packet.PublicKey) string { return fmt.Sprintf("%X", key.Fingerprint) }

// ownerID is the same for all subkeys of one key: they are one signer.
func ownerID(key openpgp.Key) string { return "OpenPGP key " + fingerprint(key.Entity.PrimaryKey) }
