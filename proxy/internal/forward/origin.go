package forward

import (
	"net"
	"net/http"
	"net/url"
	"strings"
)

// maxForwardedFor is in bytes, and holds twenty IPv6 addresses with their ports.
const maxForwardedFor = 1 << 10

// Origin is the CONNECT that a connection began with.
type Origin struct {
	Target  Target
	Request *http.Request // only what says who sent it
}

// newOrigin copies what it keeps, because a connection can last for hours, and any part of a request keeps the rest
// of its line or its header in memory.
func newOrigin(r *http.Request, target Target) Origin {
	header := http.Header{}
	if login := r.Header.Get("Proxy-Authorization"); login != "" {
		header.Set("Proxy-Authorization", strings.Clone(login))
	}
	if hops := lastHops(strings.Join(r.Header["X-Forwarded-For"], ",")); hops != "" {
		header.Set("X-Forwarded-For", strings.Clone(hops))
	}
	address := target.String()
	return Origin{Target: target, Request: &http.Request{
		Method: http.MethodConnect, URL: &url.URL{Host: address}, Host: address,
		Header: header, RemoteAddr: r.RemoteAddr, TLS: r.TLS,
	}}
}

// lastHops keeps the end of a list, which is what balancers added. It keeps no part of an address, which could read
// as another.
func lastHops(list string) string {
	if len(list) > maxForwardedFor {
		_, list, _ = strings.Cut(list[len(list)-maxForwardedFor:], ",")
	}
	return list
}

// OriginOf returns the CONNECT that a request came through, or nil.
func OriginOf(r *http.Request) *Origin {
	if r.TLS == nil {
		return nil
	}
	if address, ok := r.Context().Value(http.LocalAddrContextKey).(*originAddr); ok {
		return &address.Origin
	}
	return nil
}

// originAddr carries an origin to the requests of its connection. net/http gives each request the local
// address, and offers no other way to a server that has already been set up.
type originAddr struct {
	net.Addr
	Origin
}
