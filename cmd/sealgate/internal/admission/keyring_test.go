package admission

import (
	"fmt"
	"testing"

	"github.com/sealgate/sealgate/cmd/sealgate/internal/kube"
)

func dockerSecret(auths string) kube.Secret {
	return kube.Secret{Type: "kubernetes.io/dockerconfigjson", Data: map[string][]byte{".dockerconfigjson": []byte(`{"auths": ` + auths + "}")}}
}

func TestALoginGoesOnlyToItsRegistry(t *testing.T) {
	for _, c := range []struct{ address, matches, misses string }{
		{"a.io", "a.io/app", "a.io.b.io/app"},
		{"a.io", "a.io/app", "a.io:5000/app"},
		{"https://a.io:5000/v2/", "a.io:5000/app", "a.io/app"},
		{"a.io/team", "a.io/team/app", "a.io/other/app"},
		{"*.a.io", "eu.a.io/app", "x.eu.a.io/app"},
		{"https://index.docker.io/v1/", "docker.io/library/nginx", "a.io/nginx"},
	} {
		ring := parseKeyring(dockerSecret(fmt.Sprintf(`{%q: {"auth": "dTpwOnE="}}`, c.address)))
		if got := ring.loginsFor(c.matches); len(got) != 1 || got[0].Password != "p:q" || ring.loginsFor(c.misses) != nil {
			t.Errorf("%+v: %v", c, ring)
		}
	}
	ring := parseKeyring(dockerSecret(`{"*.io": {"username": "any"}, "a.io/team": {"username": "team"}, "a.io": {"username": "host"}}`))
	if got := fmt.Sprint(ring.loginsFor("a.io/team/app")); got != "[{team   } {host   } {any   }]" {
		t.Errorf("the order is %s", got)
	}
}

func FuzzAKeyringGivesFewLogins(f *testing.F) {
	f.Add(`{"a.io": {"auth": "dTpw"}, "[": {}}`, "a.io/app")
	f.Fuzz(func(t *testing.T, auths, repository string) {
		if ring := parseKeyring(dockerSecret(auths)); len(ring.loginsFor(repository)) > min(len(ring), mostLogins) {
			t.Errorf("%v", ring)
		}
	})
}
