package sharing

import (
	"errors"
	"net/http"
	"testing"

	"github.com/sealgate/sealgate/proxy/internal/login"
	"github.com/sealgate/sealgate/proxy/internal/upstream"
	"github.com/sealgate/sealgate/signatures"
)

func TestClaimOf(t *testing.T) {
	status := func(code int) error { return &upstream.StatusError{Status: code} }
	for name, c := range map[string]struct {
		found bool
		err   error
		want  Claim
	}{
		"a manifest":              {found: true, want: Finding},
		"a list up to its limit":  {found: true, err: signatures.ErrUnusable, want: Finding},
		"an empty list":           {want: Denial},
		"404":                     {err: status(http.StatusNotFound), want: Denial},
		"JSON that is no image":   {err: signatures.ErrUnusable, want: Denial},
		"401":                     {err: status(http.StatusUnauthorized), want: NoAnswer},
		"403":                     {err: status(http.StatusForbidden), want: NoAnswer},
		"429":                     {err: status(http.StatusTooManyRequests), want: NoAnswer},
		"a page":                  {err: upstream.ErrNoProof, want: NoAnswer},
		"a list that was cut off": {found: true, err: errors.New("connection reset"), want: NoAnswer},
	} {
		if got := ClaimOf(c.found, c.err); got != c.want {
			t.Errorf("%s: got %v, want %v", name, got, c.want)
		}
	}
}

type note struct {
	text            string
	personal, stale bool
}

func (note) Weight() int        { return 1 }
func (n note) IsPersonal() bool { return n.personal }

func TestAPersonalValueIsItsLoginsAlone(t *testing.T) {
	owner, guest := login.New("a.io", login.Credential{Username: "owner"}), login.New("a.io", login.Credential{})
	memory := NewMemory[string](100, func(n note) bool { return !n.stale })
	expect := func(who *login.Login, want string) {
		t.Helper()
		if got, ok := memory.Get(who, "key"); ok != (want != "") || (ok && got.text != want) {
			t.Errorf("got %+v, %t; want %q", got, ok, want)
		}
	}
	memory.Set(guest, "key", note{text: "the guest's", personal: true})
	expect(guest, "the guest's")
	expect(owner, "")
	expect(login.Own, "")
	memory.Set(owner, "key", note{text: "everyone's"})
	expect(guest, "everyone's")
	memory.Set(owner, "key", note{text: "everyone's", stale: true})
	expect(guest, "the guest's")
	expect(owner, "")
}
