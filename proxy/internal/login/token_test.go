package login

import (
	"strings"
	"testing"
)

func FuzzATokenGivesBackItsCredential(f *testing.F) {
	f.Add("team", "pass:word\xff", "", true)
	f.Add("", "", "refresh", false)
	f.Fuzz(func(t *testing.T, user, password, refresh string, toPush bool) {
		sent := Sent{Credential: Credential{Username: strings.ReplaceAll(user, ":", ""), Password: password}, ToPush: toPush, IsOurs: true}
		if refresh != "" {
			sent.Credential = Credential{RefreshToken: refresh}
		}
		if read, ok := ParseHeader("Bearer " + sent.Token()); !ok || read != sent {
			t.Errorf("%+v came back as %+v", sent, read)
		}
		ParseHeader(user)
		ParseHeader("Bearer " + tokenVersion + "." + password)
	})
}

func TestLoginsAreToldApart(t *testing.T) {
	seen := map[ID]bool{{}: true}
	for _, l := range []*Login{
		New("a.io", Credential{}), New("b.io", Credential{}),
		New("a.io", Credential{Username: "ab", Password: "c"}), New("a.io", Credential{Username: "a", Password: "bc"}),
		New("a.io", Credential{RefreshToken: "t"}), New("a.io", Credential{AccessToken: "t"}),
	} {
		if seen[l.ID] {
			t.Errorf("%+v has the ID of another", l)
		}
		seen[l.ID] = true
	}
}
