package clients

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/pelletier/go-toml/v2"
)

type podman struct{ target }

func (p podman) Setup() string {
	var out strings.Builder
	out.WriteString("# The proxy is each registry's location. As a [[registry.mirror]] it would enforce nothing.\n")
	for _, u := range p.upstreams {
		if isPattern(u) {
			fmt.Fprintf(&out, "\n# podman cannot send %s to a location. Add each such registry, or use forwardProxy.\n", u.Name)
			continue
		}
		fmt.Fprintf(&out, "\n[[registry]]\nprefix = %q\nlocation = %q\n", u.Name, p.location(u))
		if p.plain() {
			out.WriteString("insecure = true\n")
		}
	}
	return out.String()
}

func (p podman) Notes() []string {
	host := p.url.Host
	return slices.Concat(
		[]string{"Save this as /etc/containers/registries.conf.d/99-sealgate.conf."},
		p.copyNotes("/etc/containers/certs.d"), p.loginNotes("podman"),
		[]string{
			fmt.Sprintf("If policy.json has sigstoreSigned, save this line as /etc/containers/registries.d/sealgate.yaml: "+
				"docker: {%s: {use-sigstore-attachments: true}}", quote(host)),
			fmt.Sprintf("--creds and CRI-O's pull secrets are not sent to a rewritten location. Run podman login %s/REGISTRY, "+
				"and make the file that it writes CRI-O's global_auth_file. With forwardProxy, neither this nor registries.d is needed.", host),
			"A registry that is not listed is still reached directly, and a user's own registries.conf replaces the system's. Block the node's egress to registries.",
		},
	)
}

// registryEntry is a [[registry]] table of containers-registries.conf(5).
type registryEntry struct {
	Prefix, Location  string
	Blocked, Insecure bool
	DigestOnly        bool `toml:"mirror-by-digest-only"`
	Mirror            []struct {
		Location string
		Insecure bool
	}
	file string
}

type registriesConf struct {
	Registry []registryEntry
	Search   *[]string `toml:"unqualified-search-registries"`
	Aliases  map[string]string
	V1       struct {
		Search struct{ Registries *[]string }
	} `toml:"registries"`
}

// validate finds what podman rejects in a file that is good TOML.
func (c registriesConf) validate() error {
	if old := c.V1.Search.Registries; old != nil && len(*old) > 0 && (len(c.Registry) > 0 || c.Search != nil) {
		return errors.New("it mixes [registries.search] with the newer format")
	}
	for _, entry := range c.Registry {
		locations := []string{entry.Prefix, entry.Location}
		for _, mirror := range entry.Mirror {
			locations = append(locations, mirror.Location)
		}
		if i := slices.IndexFunc(locations, func(location string) bool { return strings.Contains(location, "://") }); i >= 0 {
			return fmt.Errorf("%s has a scheme; remove it, and set insecure = true for plain HTTP", locations[i])
		}
	}
	return nil
}

// Check reports what any user of any release of podman would meet.
func (p podman) Check(path string) (problems Findings, err error) {
	path = mainRegistriesConf(path)
	views, err := registriesConfViews(path)
	if err != nil {
		return nil, err
	}
	for _, names := range views {
		found, err := p.checkFiles(path, names)
		if err != nil {
			return nil, err
		}
		problems = append(problems, slices.DeleteFunc(found, func(problem finding) bool { return slices.Contains(problems, problem) })...)
	}
	return problems, nil
}

func (p podman) checkFiles(path string, names []string) (found Findings, err error) {
	var search []string
	entries, aliases := map[string]registryEntry{}, map[string]string{}
	for _, name := range names { // a later file overrides an earlier one
		data, err := os.ReadFile(name)
		if err != nil {
			return nil, err
		}
		var conf registriesConf
		if err = toml.Unmarshal(data, &conf); err == nil {
			err = conf.validate()
		}
		if err != nil {
			found.add(name, "podman cannot parse this file: %s", parseFailure(data, err))
			continue
		}
		for _, entry := range slices.Backward(conf.Registry) { // within a file the first one counts
			entry.Prefix, entry.file = strings.TrimRight(cmp.Or(entry.Prefix, entry.Location), "/"), name
			entries[entry.Prefix] = entry
		}
		if listed := cmp.Or(conf.Search, conf.V1.Search.Registries); listed != nil {
			search = *listed
		}
		maps.Copy(aliases, conf.Aliases)
	}

	for _, prefix := range slices.Sorted(maps.Keys(entries)) {
		p.checkEntry(entries[prefix], &found)
	}
	direct := func(host string) bool {
		name, _, _ := strings.Cut(host, ":")
		return !p.isProxy(host) && !slices.ContainsFunc(slices.Collect(maps.Keys(entries)), func(prefix string) bool {
			if suffix, isWildcard := strings.CutPrefix(prefix, "*."); isWildcard {
				return strings.HasSuffix(name, "."+suffix)
			}
			return prefix == host
		})
	}
	for _, u := range p.upstreams {
		if direct(u.Name) {
			found.add(path, "%s has no [[registry]] entry, so it is reached directly", u.Name)
		}
	}
	for _, host := range search {
		if direct(host) {
			found.add(path, "short names are searched for at %s, which is reached directly", host)
		}
	}
	reported := map[string]bool{}
	for _, alias := range slices.Sorted(maps.Keys(aliases)) {
		if host, _, _ := strings.Cut(aliases[alias], "/"); host != "" && direct(host) && !reported[host] {
			reported[host] = true
			found.add(path, "aliases such as %q lead to %s, which is reached directly; add it as an upstream or --registry, or block it", alias, host)
		}
	}
	return found, nil
}

func (p podman) checkEntry(entry registryEntry, found *Findings) {
	if entry.Blocked && len(entry.Mirror) == 0 {
		return
	}
	location, mirrored := cmp.Or(entry.Location, entry.Prefix), false
	for _, mirror := range entry.Mirror {
		if p.isProxy(mirror.Location) {
			mirrored = true
		} else {
			found.add(entry.file, "%s has the mirror %s, which is tried before the proxy", entry.Prefix, mirror.Location)
		}
	}
	switch {
	case p.isProxy(location) || entry.Blocked:
	case mirrored:
		found.add(entry.file, "%s has the proxy only as a mirror, so podman falls back to %s when it refuses; make the proxy the location", entry.Prefix, location)
	default:
		found.add(entry.file, "%s is pulled from %s, not from the proxy", entry.Prefix, location)
	}
}
