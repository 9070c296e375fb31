package middleware

import (
	"cmp"
	"context"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"
	"github.com/go-jose/go-jose/v4"
)

// Issuer is an OIDC provider whose tokens are accepted as the password.
type Issuer struct {
	Name          string // the prefix of its users and groups
	URL           string
	Audience      string
	UsernameClaim string            // default: sub
	GroupsClaim   string            // default: groups
	Claims        map[string]string // that a token must have
	JWKS          []byte            // its keys; if nil, they are discovered
	Client        *http.Client      // for discovery; nil allows no connection
}

type issuer struct {
	Issuer
	config *oidc.Config

	mu       sync.Mutex
	verifier *oidc.IDTokenVerifier
	retryAt  time.Time
}

func newIssuer(options Issuer) (*issuer, error) {
	if options.Name == "" || options.Name == "cert" || strings.ContainsAny(options.Name, ":*") || options.URL == "" || options.Audience == "" {
		return nil, errors.New(`it needs an issuer, an audience, and a name that is not "cert" and has no colon`)
	}
	i := &issuer{Issuer: options, config: &oidc.Config{ClientID: options.Audience, SupportedSigningAlgs: []string{
		oidc.RS256, oidc.RS384, oidc.RS512, oidc.ES256, oidc.ES384, oidc.ES512, oidc.PS256, oidc.PS384, oidc.PS512, oidc.EdDSA,
	}}}
	if options.JWKS != nil {
		var set jose.JSONWebKeySet
		if err := json.Unmarshal(options.JWKS, &set); err != nil || len(set.Keys) == 0 {
			return nil, errors.New("jwksFile is not a JSON Web Key Set")
		}
		keys := &oidc.StaticKeySet{}
		for _, key := range set.Keys {
			keys.PublicKeys = append(keys.PublicKeys, key.Public().Key)
		}
		i.verifier = oidc.NewVerifier(options.URL, keys, i.config)
	}
	return i, nil
}

// claimedBy reports whether a password looks like a token that names this issuer. It proves nothing.
func (i *issuer) claimedBy(password string) bool {
	parts := strings.SplitN(password, ".", 4)
	if len(parts) != 3 {
		return false
	}
	var untrusted struct{ Iss string }
	payload, err := base64.RawURLEncoding.DecodeString(parts[1])
	return err == nil && json.Unmarshal(payload, &untrusted) == nil && untrusted.Iss == i.URL
}

func (i *issuer) discover(ctx context.Context) (*oidc.IDTokenVerifier, error) {
	i.mu.Lock()
	defer i.mu.Unlock()
	if i.verifier != nil {
		return i.verifier, nil
	}
	if i.Client == nil || time.Now().Before(i.retryAt) {
		return nil, fmt.Errorf("%w: the keys of issuer %s are not available", errCannotCheck, i.Name)
	}
	provider, err := oidc.NewProvider(oidc.ClientContext(ctx, i.Client), i.URL)
	if err != nil {
		i.retryAt = time.Now().Add(5 * time.Second)
		return nil, fmt.Errorf("%w: issuer %s: %.200s", errCannotCheck, i.Name, err.Error())
	}
	i.verifier = provider.Verifier(i.config)
	return i.verifier, nil
}

func (i *issuer) verify(ctx context.Context, untrusted string) (user string, groups []string, expires time.Time, err error) {
	verifier, err := i.discover(ctx)
	if err != nil {
		return "", nil, expires, err
	}
	var claims map[string]json.RawMessage
	token, err := verifier.Verify(ctx, untrusted)
	if err == nil {
		err = token.Claims(&claims)
	}
	if err != nil {
		return "", nil, expires, fmt.Errorf("the token of issuer %s is not valid: %.200s", i.Name, err.Error())
	}
	for name, want := range i.Claims {
		if got := claimValues(claims[name]); len(got) != 1 || got[0] != want {
			return "", nil, expires, fmt.Errorf("the token of issuer %s lacks the required claim %s", i.Name, name)
		}
	}
	userClaim := cmp.Or(i.UsernameClaim, "sub")
	names := claimValues(claims[userClaim])
	// Some issuers write email_verified as a string.
	if len(names) != 1 || names[0] == "" || userClaim == "email" && slices.Contains(claimValues(claims["email_verified"]), "false") {
		return "", nil, expires, fmt.Errorf("the token of issuer %s has no usable claim %s", i.Name, userClaim)
	}
	return i.Name + ":" + names[0], prefixed(i.Name, claimValues(claims[cmp.Or(i.GroupsClaim, "groups")])), token.Expiry, nil
}

// claimValues reads a string or a list of them. Any other value stands as its JSON.
func claimValues(claim json.RawMessage) []string {
	var many []string
	var one string
	switch {
	case claim == nil || json.Unmarshal(claim, &many) == nil:
		return many
	case json.Unmarshal(claim, &one) == nil:
		return []string{one}
	}
	return []string{string(claim)}
}
