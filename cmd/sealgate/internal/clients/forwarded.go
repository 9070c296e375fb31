package clients

import (
	"cmp"
	"fmt"
	"net/netip"
	"net/url"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/net/http/httpproxy"

	"github.com/sealgate/sealgate/config"
)

// forwarded is any engine that has the proxy as its HTTPS_PROXY.
type forwarded struct {
	target
	engine string
}

func (f forwarded) Setup() string {
	address := *f.url
	if f.User != "" {
		address.User = url.UserPassword(f.User, f.Password)
	}
	variables := []string{"HTTPS_PROXY=" + address.String(), "HTTP_PROXY=" + address.String(), "NO_PROXY=localhost", "SSL_CERT_FILE=" + f.caFile()}
	var out strings.Builder
	if f.engine == "skopeo" {
		out.WriteString("#!/bin/sh\n")
	}
	out.WriteString("# Every registry is reached through Sealgate, whose CA only this engine trusts.\n")
	if f.engine == "podman" {
		out.WriteString("[engine]\nenv = [\n")
		for _, variable := range variables {
			fmt.Fprintf(&out, "  %q,\n", variable)
		}
		out.WriteString("]\n\n# Containers do not inherit the proxy.\n[containers]\nhttp_proxy = false\n")
		return out.String()
	}
	if f.engine == "skopeo" {
		for _, variable := range variables {
			fmt.Fprintf(&out, "export '%s'\n", strings.ReplaceAll(variable, "'", `'"'"'`))
		}
		out.WriteString("exec /usr/bin/skopeo \"$@\"\n")
		return out.String()
	}
	out.WriteString("[Service]\n")
	for _, variable := range variables {
		fmt.Fprintf(&out, "Environment=%q\n", strings.ReplaceAll(variable, "%", "%%"))
	}
	return out.String()
}

const onlyForPodman = "skopeo and CRI-O do not read containers.conf, and go round the proxy: see client-config skopeo, and client-config cri-o."

func (f forwarded) caFile() string { return cmp.Or(f.CA, caPath) }

func (f forwarded) Notes() []string {
	service := strings.ReplaceAll(f.engine, "-", "")
	notes := []string{
		fmt.Sprintf("Save this as /etc/systemd/system/%[1]s.service.d/sealgate.conf, then run: systemctl daemon-reload && systemctl restart %[1]s", service),
		"Copy the forward proxy's ca.crt, and never its key, to " + f.caFile() + ".",
	}
	switch f.engine {
	case "podman":
		notes[0] = "Save this as /etc/containers/containers.conf.d/sealgate.conf."
		notes = append(notes, "Variables that podman inherits win over this file: unset HTTPS_PROXY, NO_PROXY and SSL_CERT_FILE where it runs.", onlyForPodman)
	case "skopeo":
		notes[0] = "Save this as /usr/local/bin/skopeo, and make it executable. That folder must come before /usr/bin in PATH."
	case "cri-o":
		notes = append(notes, "The unit's environment file, /etc/sysconfig/crio or /etc/default/crio, wins over this one: set none of these variables there.")
	case "containerd":
		notes = append(notes, "ctr and nerdctl pull by themselves, so give them the same variables.")
	case "buildkit":
		notes = append(notes, "The proxy needs forwardProxy: BuildKit falls back from any mirror.",
			"For a builder in a container, give docker buildx create each variable as --driver-opt env.NAME=VALUE, with an image that has the CA.",
			"Set BUILDKIT_NO_CLIENT_TOKEN=true where the build is started, or the same variables.")
	}
	if !f.plain() {
		notes = append(notes, "If the listener's certificate is from a private CA, add that to the same file.")
	}
	if f.User != "" {
		notes = append(notes, "It holds a password, so let only root read it.")
	} else if f.asksLogin || f.Cert != "" {
		notes = append(notes, "The proxy asks for a login. Add it with --login-file, which puts it in both addresses.")
	}
	return append(notes, "Whoever can change the engine's environment can still go round the proxy. Block the node's egress to registries.")
}

func (f forwarded) Check(path string) (Findings, error) {
	var found Findings
	env, err := readEnvironment(f.engine, path, &found)
	switch {
	case err != nil:
		return nil, err
	case len(found) > 0:
		return found, nil
	case env == nil && f.hasOnlyPodmansSetup(path):
		found.add(path, "this is podman's set-up; "+onlyForPodman)
		return found, nil
	case env == nil, f.namesRegistries(path, env):
		asRegistry, err := f.asRegistry(f.engine)
		if err != nil {
			return nil, err
		}
		return asRegistry.Check(path)
	}
	f.checkProxy(path, env, &found)
	f.checkExceptions(path, env, &found)
	if env.isWhole && env.get("SSL_CERT_FILE")+env.get("SSL_CERT_DIR") == "" {
		found.add(path, "SSL_CERT_FILE is not set, so the engine does not trust the proxy's CA")
	}
	if f.engine == "podman" {
		found.warn(path, onlyForPodman)
	}
	return found, nil
}

// hasOnlyPodmansSetup reports whether skopeo or CRI-O is checked against a containers.conf that holds for podman.
func (f forwarded) hasOnlyPodmansSetup(path string) bool {
	if f.engine != "skopeo" && f.engine != "cri-o" {
		return false
	}
	podmans := forwarded{target: f.target, engine: "podman"}
	env, _ := readEnvironment(podmans.engine, path, new(Findings)) // a failure leaves none
	if env == nil || env.either("HTTPS_PROXY") == "" {
		return false
	}
	asRegistry, err := podman{f.target}.Check(path)
	return err != nil || len(asRegistry.Problems()) > 0
}

// namesRegistries reports whether podman's folder, which has both kinds of file, relies on its registries.conf.
func (f forwarded) namesRegistries(path string, env *environment) bool {
	main := filepath.Join(path, "registries.conf")
	hasRegistries := fileExists(main) || isFolder(main+".d")
	if !hasRegistries || f.engine != "podman" {
		return false
	}
	var found Findings
	f.checkProxy(path, env, &found)
	return len(found) > 0
}

func (f forwarded) checkProxy(path string, env *environment, found *Findings) {
	text := env.either("HTTPS_PROXY")
	if text == "" {
		found.add(path, "HTTPS_PROXY is not set, so every registry is reached directly")
		return
	}
	settings := httpproxy.Config{HTTPSProxy: text}
	address, _ := settings.ProxyFunc()(&url.URL{Scheme: "https", Host: "registry.example"}) // it fails only under CGI
	switch {
	case address == nil:
		found.add(path, "HTTPS_PROXY is not an address, so every registry is reached directly")
	case !f.isProxy(address.Host):
		found.add(path, "HTTPS_PROXY names %s, which is not the proxy", address.Host)
	case address.Scheme != f.url.Scheme:
		found.add(path, "HTTPS_PROXY starts with %s://, and the proxy speaks %s", address.Scheme, f.url.Scheme)
	}
}

// checkExceptions reads NO_PROXY with the library that the engines use.
func (f forwarded) checkExceptions(path string, env *environment, found *Findings) {
	for entry := range strings.SplitSeq(env.either("NO_PROXY"), ",") {
		entry = strings.TrimSpace(entry)
		settings := httpproxy.Config{HTTPSProxy: f.url.String(), NoProxy: entry}
		hosts := slices.DeleteFunc(f.upstreamHosts(), func(host string) bool {
			proxy, _ := settings.ProxyFunc()(&url.URL{Scheme: "https", Host: host}) // it fails only under CGI
			return proxy != nil || config.IsLoopback(host)
		})
		switch {
		case entry == "":
		case len(hosts) > 0:
			found.add(path, "NO_PROXY has %s, so %s is reached directly", entry, hosts[0])
		case !isInternal(entry) && entry != f.url.Hostname() && entry != f.url.Host:
			found.add(path, "NO_PROXY has %s, so any registry there is reached directly", entry)
		}
	}
	for _, u := range f.upstreams {
		if config.IsLoopback(u.Name) {
			found.add(path, "no engine uses a proxy for loopback, so %s is reached directly", u.Name)
		}
	}
}

// upstreamHosts returns a host for each name under which an engine may ask for an upstream.
func (f forwarded) upstreamHosts() (hosts []string) {
	for _, u := range f.upstreams {
		switch {
		case u.Name == "docker.io":
			hosts = append(hosts, "registry-1.docker.io", "index.docker.io", u.Name)
		case u.Name != "*":
			hosts = append(hosts, strings.Replace(u.Name, "*", "any", 1))
		}
	}
	return hosts
}

// isInternal reports whether an entry of NO_PROXY is one of those that a node needs for its own services.
func isInternal(entry string) bool {
	prefix, _ := netip.ParsePrefix(entry)
	address, _ := netip.ParseAddr(entry)
	if address = cmp.Or(address, prefix.Addr()); address.IsValid() {
		return address.IsLoopback() || address.IsPrivate() || address.IsLinkLocalUnicast()
	}
	return slices.ContainsFunc([]string{".localhost", ".local", ".svc", ".internal"}, func(suffix string) bool {
		return strings.HasSuffix("."+strings.ToLower(entry), suffix)
	})
}
