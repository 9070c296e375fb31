// Package login is the credential that a client sent for an upstream.
package login

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
)

// Credential mirrors proxy.Credential. The zero value is anonymous.
type Credential struct {
	Username, Password string
	RefreshToken       string
	AccessToken        string
}

// IsAnonymous reports whether the credential says nothing of who sent it.
func (c Credential) IsAnonymous() bool { return c == Credential{} }

// ID tells logins apart without holding a secret. No login has the zero ID.
type ID [sha256.Size]byte

// Login is a credential, and the one upstream that may be sent it.
type Login struct {
	Credential
	Upstream string
	ID       ID
}

// salt keeps an ID in memory from being tried against a list of passwords.
var salt = rand.Text()

// Own is the login of commands, and of every client of an upstream that is asked with Sealgate's own credentials.
var Own = New("", Credential{})

// New returns the login of a client.
func New(upstream string, c Credential) *Login {
	text := make([]byte, 0, 256)
	for _, field := range []string{salt, upstream, c.Username, c.Password, c.RefreshToken, c.AccessToken} {
		text = append(binary.AppendUvarint(text, uint64(len(field))), field...)
	}
	return &Login{Credential: c, Upstream: upstream, ID: sha256.Sum256(text)}
}
