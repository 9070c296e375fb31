package forward

import (
	"strings"
	"testing"
)

func TestAnEntryHasExceptionsExactlyIfSomethingInItIsNotTunnelled(t *testing.T) {
	for _, c := range []struct {
		upstream, entry string
		relayed, kept   string // targets that the entry covers
		exceptions      string
	}{
		{"a.io", "A.io.", "", "a.io:443", "a.io"},
		{"a.io", "a.io:22", "", "a.io:22", "a.io"},
		{"a.io:5000", "a.io", "", "a.io:443", "a.io"},
		{"a.io:5000", "b.a.io:5000", "b.a.io:5000", "", ""},
		{"localhost:5443", "localhost:1", "", "localhost:1", "localhost"},
		{"[::1]:5000", "[0::1]:22", "", "[::1]:22", "::1"},
		{"*.a.io", "x.a.io:22", "", "x.a.io:22", "x.a.io"},
		{"*.a.io", "*.eu.a.io", "", "x_y.eu.a.io:443", "*.eu.a.io"},
		{"*.a.io", "a.io", "a.io:443", "", ""},
		{"*.a.io", "*.ba.io", "x.ba.io:443", "", ""},
		{"*.eu.a.io", "*.a.io", "eu.a.io:443", "x.eu.a.io:443", "*.eu.a.io"},
		{"x.a.io:5000", "*.a.io", "y.a.io:443", "x.a.io:443", "x.a.io"},
		{"docker.io", "registry-1.docker.io:80", "", "registry-1.docker.io:80", "registry-1.docker.io"},
		{"docker.io", "*.docker.com", "hub.docker.com:443", "registry.hub.docker.com:443", "registry.hub.docker.com"},
		{"*.io", "registry.hub.docker.com", "", "registry.hub.docker.com:443", "registry.hub.docker.com"},
		{"*", "a.io", "a.io:443", "", ""},
		{"a.io", "*.url.io:8443", "x.url.io:8443", "at.url.io:8443", "at.url.io"},
		{"a.io", "at.url.io", "at.url.io:443", "", ""},
	} {
		var list List
		list.WithholdUpstream(c.upstream)
		list.WithholdAddress("at.url.io:8443")
		if err := list.Add(c.entry); err != nil {
			t.Fatal(err)
		}
		for text, want := range map[string]bool{c.relayed: true, c.kept: false, "unlisted.example:443": false} {
			if target, _ := ParseTarget(text); text != "" && list.Relays(target) != want {
				t.Errorf("upstream %s, tunnel %s: is %s relayed? Want %v", c.upstream, c.entry, text, want)
			}
		}
		if got := strings.Join(list.Exceptions(), " "); got != c.exceptions {
			t.Errorf("upstream %s, tunnel %s: the exceptions are %q, want %q", c.upstream, c.entry, got, c.exceptions)
		}
	}
}
