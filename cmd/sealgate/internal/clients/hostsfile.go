package clients

import (
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/pelletier/go-toml/v2"
)

// hostSettings has every field that containerd fails on if its type is wrong.
type hostSettings struct {
	Capabilities []string
	CA, Client   any            // a string or lists of them
	SkipVerify   bool           `toml:"skip_verify"`
	OverridePath bool           `toml:"override_path"`
	DialTimeout  string         `toml:"dial_timeout"`
	Header       map[string]any // each a string or a list
}

type hostsFile struct {
	hostSettings
	Server string
	Host   map[string]hostSettings
}

func (c containerd) checkFile(path string, found *Findings) error {
	data, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	const ignored = "containerd ignores this file and reaches the registry directly"
	var hosts hostsFile
	var tables tomlTables
	if err := errors.Join(toml.Unmarshal(data, &hosts), toml.Unmarshal(data, &tables)); err != nil {
		found.add(path, "%s: %s", ignored, parseFailure(data, err))
		return nil
	}
	if tables["host"] == nil {
		found.add(path, "without a [host] table, %s (version 1.6); add an empty one", ignored)
	}
	for _, settings := range append(slices.Collect(maps.Values(hosts.Host)), hosts.hostSettings) {
		if err := settings.validate(); err != nil {
			found.add(path, "%s: %v", ignored, err)
		}
	}
	switch {
	case hosts.Server == "", tables["server"] != hosts.Server:
		found.add(path, "server is not set, so containerd falls back to the registry itself; make the proxy the server")
	case !c.isProxy(hosts.Server):
		found.add(path, "server is %s, so containerd falls back to that when the proxy refuses; make the proxy the server", hosts.Server)
	}
	for _, host := range slices.Sorted(maps.Keys(tables.within("host"))) {
		if !c.isProxy(host) {
			found.add(path, "the host %s is tried before the proxy", host)
		}
	}
	for _, address := range append(slices.Sorted(maps.Keys(tables.within("host"))), hosts.Server) {
		if _, err := url.Parse(address); err != nil && strings.Contains(address, "/") {
			found.add(path, "%s: %v", ignored, err)
		}
	}
	c.checkAccess(path, hosts.access(), found)
	return nil
}

func (s hostSettings) access() (has Access) {
	if s.CA != nil {
		has.CA = fmt.Sprint(s.CA)
	}
	if s.Client != nil {
		has.Cert = fmt.Sprint(s.Client)
	}
	request := http.Request{Header: http.Header{}}
	for name, value := range s.Header {
		request.Header.Set(name, strings.Trim(fmt.Sprint(value), "[]"))
	}
	has.User, has.Password, _ = request.BasicAuth()
	return has
}

func (s hostSettings) validate() error {
	for _, capability := range s.Capabilities {
		switch strings.ToLower(capability) {
		case "pull", "resolve", "push":
		case "referrers":
			return errors.New("versions before 2.2 do not know the capability referrers; remove it")
		default:
			return fmt.Errorf("unknown capability %q", capability)
		}
	}
	for _, value := range append(slices.Collect(maps.Values(s.Header)), s.CA) {
		if !isText(value, 1) {
			return fmt.Errorf("ca and headers must be text or lists of text, not %v", value)
		}
	}
	clients, _ := s.Client.([]any)
	if !isText(s.Client, 2) || slices.ContainsFunc(clients, func(client any) bool {
		pair, ok := client.([]any)
		return ok && len(pair) != 2
	}) {
		return fmt.Errorf("client must be a file, or a list of files or of [certificate, key] pairs, not %v", s.Client)
	}
	if _, err := time.ParseDuration(s.DialTimeout); err != nil && s.DialTimeout != "" {
		return fmt.Errorf("dial_timeout: %w", err)
	}
	return nil
}

// isText reports whether a value is absent, text, or text in lists that are nested at most depth deep.
func isText(value any, depth int) bool {
	if list, ok := value.([]any); ok && depth > 0 {
		return !slices.ContainsFunc(list, func(item any) bool { return !isText(item, depth-1) })
	}
	_, ok := value.(string)
	return ok || value == nil
}
