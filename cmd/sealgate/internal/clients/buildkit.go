package clients

import (
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/pelletier/go-toml/v2"
)

// buildkit always tries the registry itself after its mirrors, so only the forward proxy holds it.
type buildkit struct{ target }

func (b buildkit) Setup() string {
	var out strings.Builder
	out.WriteString("# The proxy is a registry of its own. As a mirror it would enforce nothing.\n")
	fmt.Fprintf(&out, "[registry.%s]\nhttp = %t\n", quote(b.url.Host), b.plain())
	if b.CA != "" {
		fmt.Fprintf(&out, "ca = [%s]\n", quote(b.CA))
	}
	if b.Cert != "" {
		fmt.Fprintf(&out, "keypair = [{cert = %s, key = %s}]\n", quote(b.Cert), quote(b.Key))
	}
	return out.String()
}

func (b buildkit) Notes() []string {
	files := b.target
	files.User, files.asksLogin = "", false // a build brings its own login
	return slices.Concat(
		[]string{"Merge this into /etc/buildkit/buildkitd.toml, or give it to docker buildx create --buildkitd-config."},
		b.namingNotes(), files.accessNotes(), b.loginNotes("docker"),
		[]string{"A FROM line that names the upstream goes round the proxy. Use forwardProxy, or block the builder's egress to the upstreams."},
	)
}

func (b buildkit) Check(path string) (Findings, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	var found Findings
	var conf struct {
		Registry map[string]struct{ Mirrors []string }
	}
	if err := toml.Unmarshal(data, &conf); err != nil {
		found.add(path, "buildkitd cannot parse this file: %s", parseFailure(data, err))
		return found, nil
	}
	for _, name := range slices.Sorted(maps.Keys(conf.Registry)) {
		if slices.ContainsFunc(conf.Registry[name].Mirrors, b.isProxy) {
			found.add(path, "%s has the proxy as a mirror, and BuildKit falls back to the registry when a mirror refuses", name)
		}
	}
	found.add(path, "no buildkitd.toml keeps BuildKit from a registry; use the forward proxy, and check the service's drop-in")
	return found, nil
}
