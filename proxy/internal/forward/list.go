package forward

import (
	"slices"

	"github.com/sealgate/sealgate/proxy/internal/names"
)

// List decides which targets are tunnelled. The zero List tunnels nothing.
type List struct {
	listed   []Target
	withheld []Target // one with no port stands for every port
}

// Add lists a host or *.suffix, with an optional port.
func (l *List) Add(entry string) error {
	pattern, err := ParsePattern(entry)
	if err == nil {
		l.listed = append(l.listed, pattern)
	}
	return err
}

// WithholdUpstream keeps the hosts of the upstream with this name from being tunnelled, on any port: a registry
// often answers on several. The upstream * withholds nothing, or nothing could be listed beside it.
func (l *List) WithholdUpstream(name string) {
	for _, host := range names.Hostnames(name) {
		if pattern, err := ParsePattern(host); err == nil { // otherwise it is *, or no CONNECT can name it
			l.withheld = append(l.withheld, Target{Host: pattern.Host})
		}
	}
}

// WithholdAddress keeps one host and port from being tunnelled.
func (l *List) WithholdAddress(address string) {
	if target, err := ParseTarget(address); err == nil {
		l.withheld = append(l.withheld, target)
	}
}

// Relays reports whether a target is tunnelled.
func (l *List) Relays(target Target) bool {
	covers := func(pattern Target) bool { return pattern.Covers(target) }
	return slices.ContainsFunc(l.listed, covers) && !slices.ContainsFunc(l.withheld, covers)
}

// Exceptions returns the hosts and patterns that are listed, and yet are not tunnelled.
func (l *List) Exceptions() (hosts []string) {
	for _, listed := range l.listed {
		for _, withheld := range l.withheld {
			if withheld.Covers(listed) {
				hosts = append(hosts, listed.Host)
			} else if listed.Covers(withheld) {
				hosts = append(hosts, withheld.Host)
			}
		}
	}
	slices.Sort(hosts)
	return slices.Compact(hosts)
}
