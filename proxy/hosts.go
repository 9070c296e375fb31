package proxy

import (
	"github.com/sealgate/sealgate/proxy/internal/forward"
	"github.com/sealgate/sealgate/proxy/internal/names"
)

// Serves reports whether the upstream's name or pattern stands for a registry, named as rules name it.
func (u Upstream) Serves(registry string) bool { return names.IsFor(u.Name, registry) }

// NeverTunnelled returns the hosts and patterns within an entry of [Forward.Tunnel] that are not tunnelled,
// because they are an upstream's. It fails if the entry is malformed.
func (o Options) NeverTunnelled(entry string) ([]string, error) {
	list, err := tunnelList(o.Upstreams, entry)
	if err != nil {
		return nil, err
	}
	return list.Exceptions(), nil
}

// tunnelList leaves the upstreams out of the entries, since a tunnel to one would go round the gate.
func tunnelList(upstreams []Upstream, entries ...string) (*forward.List, error) {
	list := &forward.List{}
	for _, entry := range entries {
		if err := list.Add(entry); err != nil {
			return nil, err
		}
	}
	for _, u := range upstreams {
		list.WithholdUpstream(u.Name)
		switch {
		case u.URL == nil:
		case u.URL.Scheme == "http" && u.URL.Port() == "":
			list.WithholdAddress(u.URL.Host + ":80")
		default:
			list.WithholdAddress(u.URL.Host)
		}
	}
	return list, nil
}
