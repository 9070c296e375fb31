package forward

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"strconv"
	"strings"

	"github.com/sealgate/sealgate/proxy/internal/names"
)

// Target is a host and a port, in one spelling. For a tunnel, the host may be *.suffix.
type Target struct{ Host, Port string }

var hostSyntax = regexp.MustCompile(`^[a-z0-9_]([a-z0-9_-]{0,62})(\.[a-z0-9_]([a-z0-9_-]{0,62}))*$`)

// ParseTarget reads host or host:port. The default port is 443.
func ParseTarget(text string) (Target, error) {
	host, port, err := net.SplitHostPort(text)
	if err != nil {
		host, port = strings.TrimSuffix(strings.TrimPrefix(text, "["), "]"), ""
	}
	host = strings.TrimSuffix(strings.ToLower(host), ".")
	ip, notIP := netip.ParseAddr(host)
	number, err := strconv.ParseUint(cmp.Or(port, "443"), 10, 16)
	isName := len(host) <= 253 && hostSyntax.MatchString(host)
	switch {
	case err != nil, number == 0, notIP != nil && !isName, ip.Zone() != "":
		return Target{}, fmt.Errorf("%.100q is not a host with an optional port", text)
	case notIP == nil:
		host = ip.Unmap().String()
	}
	// The host is copied, since a connection keeps it, and it may be part of a long request line.
	return Target{Host: strings.Clone(host), Port: strconv.FormatUint(number, 10)}, nil
}

// ParsePattern is ParseTarget for a host that may start with "*.".
func ParsePattern(text string) (Target, error) {
	suffix, isPattern := strings.CutPrefix(text, "*.")
	t, err := ParseTarget(suffix)
	isAddressPattern := isPattern && net.ParseIP(t.Host) != nil
	if err != nil || isAddressPattern {
		return t, fmt.Errorf("%.100q is not a host or *.suffix, with an optional port", text)
	}
	if isPattern {
		t.Host = "*." + t.Host
	}
	return t, nil
}

func (t Target) String() string { return net.JoinHostPort(t.Host, t.Port) }

// Covers reports whether t, as a pattern, names the other. If either has no port, only the hosts count.
func (t Target) Covers(other Target) bool {
	sharesPort := t.Port == other.Port || t.Port == "" || other.Port == ""
	return sharesPort && names.Matches(t.Host, other.Host)
}
