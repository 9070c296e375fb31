package names

import "testing"

func TestAnExactNameWinsAndThenTheLongestPattern(t *testing.T) {
	n, err := NewResolver([]Upstream{{Name: Any}, {Name: "*.a.io"}, {Name: "*.eu.a.io"}, {Name: "x.eu.a.io"}, {Name: "b.io:5000", Alias: "b"}})
	if err != nil {
		t.Fatal(err)
	}
	for address, want := range map[string][2]string{
		"X.eu.a.io.:443": {"x.eu.a.io", "x.eu.a.io"}, "y.eu.a.io": {"y.eu.a.io", "*.eu.a.io"}, "us.a.io": {"us.a.io", "*.a.io"},
		"a.io": {"a.io", Any}, "b.io:5000": {"b.io:5000", "b.io:5000"},
		"registry-1.docker.io:443": {"docker.io", Any}, hubWebName: {"docker.io", Any},
		"us.a.io:5000": {}, "localhost": {}, "b": {}, "127.0.0.1": {}, "0x7f.1": {}, "[::1]:443": {}, "*.a.io": {}, "a..io": {}, "u@a.io": {},
	} {
		var got [2]string
		if host, known := n.Host(address); known {
			got[0] = host
			got[1], _ = n.Configured(host)
		}
		if got != want {
			t.Errorf("%s is %q, want %q", address, got, want)
		}
	}
}

func TestAnUpstreamIsForItsOwnNameOrTheDNSNamesInItsPattern(t *testing.T) {
	for _, c := range []struct {
		upstream, registry string
		want               bool
	}{
		{"a.io", "a.io", true}, {"a.io", "b.a.io", false}, {"a.io", "a.io:5000", false}, {"a.io:5000", "a.io", false},
		{"*.a.io", "b.a.io", true}, {"*.a.io", "a.io", false}, {"*.a.io", "ba.io", false}, {"*.a.io", "_.a.io", false},
		{Any, "a.io", true}, {Any, "a.io:5000", false}, {Any, "127.0.0.1", false}, {Any, hubWebName, false},
	} {
		if IsFor(c.upstream, c.registry) != c.want {
			t.Errorf("is %s for %s? Want %v", c.upstream, c.registry, c.want)
		}
	}
}
