package proxy

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net/http"
	"strings"

	"github.com/distribution/distribution/v3/registry/api/errcode"

	"github.com/sealgate/sealgate/proxy/internal/forward"
	"github.com/sealgate/sealgate/proxy/internal/names"
	"github.com/sealgate/sealgate/trust"
)

// forwardProxy decides what becomes of the hosts that clients ask for by their own names.
type forwardProxy struct {
	authority *forward.Authority
	own       *x509.Certificate
	names     *names.Resolver
	tunnelled *forward.List
}

func newForwardProxy(options Options, resolver *names.Resolver) (*forwardProxy, error) {
	if options.Forward == nil {
		return nil, nil
	}
	authority, err := forward.NewAuthority(options.Forward.CA)
	if err != nil {
		return nil, err
	}
	tunnelled, err := tunnelList(options.Upstreams, options.Forward.Tunnel...)
	if err != nil {
		return nil, err
	}
	return &forwardProxy{authority: authority, own: options.Forward.Own, names: resolver, tunnelled: tunnelled}, nil
}

// relays reports whether a target is tunnelled.
func (f *forwardProxy) relays(target forward.Target) bool {
	return f != nil && f.tunnelled.Relays(target)
}

// intercepts reports whether a TLS server name is an upstream's.
func (f *forwardProxy) intercepts(serverName string) bool {
	if f == nil || serverName == "" || !f.names.HasHostname(strings.ToLower(serverName)) {
		return false
	}
	return f.own == nil || f.own.VerifyHostname(serverName) != nil
}

// GetCertificate is for [tls.Config] on the proxy's listener. With [Options.Forward], it answers for the
// upstreams' hosts, for clients whose DNS leads those to the proxy. For any other name it returns nil.
func (p *Proxy) GetCertificate(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
	if f := p.current.Load().forward; f.intercepts(hello.ServerName) {
		return f.authority.Certificate(strings.ToLower(hello.ServerName))
	}
	return nil, nil
}

// ConnectRequest returns the CONNECT that a request came through, or nil. Middleware finds the client's
// address, certificate, Proxy-Authorization and the last 1 KiB of X-Forwarded-For there. No other header is kept.
func ConnectRequest(r *http.Request) *http.Request {
	if origin := forward.OriginOf(r); origin != nil {
		return origin.Request
	}
	return nil
}

func (x *exchange) serveConnect() error {
	x.event.Kind = KindConnect
	target, err := forward.ParseTarget(x.r.Host)
	if err != nil || forward.OriginOf(x.r) != nil {
		return &apiError{http.StatusBadRequest, errcode.ErrorCodeNameInvalid, "CONNECT takes a host and a port, and is not nested"}
	}
	if x.forward.relays(target) {
		return x.tunnel(target)
	}
	if _, known := x.names.Host(target.String()); !known {
		name := strings.TrimSuffix(target.String(), ":443")
		return x.refuseRegistry(name, fmt.Sprintf("%s is not an upstream of Sealgate, and is not tunnelled; see forwardProxy.tunnel", name))
	}
	certificate, err := x.forward.authority.Certificate(target.Host)
	if err != nil {
		return err
	}
	return forward.Intercept(x.w, x.r, target, certificate)
}

// refuseRegistry records a request for a registry that no upstream is for as the refusal that it is.
func (x *exchange) refuseRegistry(name, why string) error {
	name = strings.Clone(ascii(name, 300))
	x.event.Repository = name
	x.event.Decision = &trust.Decision{Repository: name, Outcome: trust.Refused, Reason: trust.Explain(trust.Refused, why)}
	return decisionError{Decision: x.event.Decision}
}

// addressedUpstream returns the upstream that the client believes it is talking to, or "" if it knows that
// it talks to Sealgate.
func (x *exchange) addressedUpstream() (string, error) {
	var addresses []string
	switch origin := forward.OriginOf(x.r); {
	case origin != nil:
		addresses = []string{origin.Target.String()}
	case x.forward == nil:
		return "", nil
	case x.r.URL.IsAbs():
		return "", x.refuseRegistry(x.r.URL.Host, "Sealgate proxies HTTPS only, by CONNECT")
	case x.r.TLS == nil || !x.forward.intercepts(x.r.TLS.ServerName):
		return "", nil
	default: // only the Host header has the port
		addresses = []string{x.r.TLS.ServerName}
		if named, err := forward.ParseTarget(x.r.Host); err == nil && strings.EqualFold(named.Host, x.r.TLS.ServerName) {
			addresses = []string{named.String(), named.Host}
		}
	}
	for _, address := range addresses {
		if host, known := x.names.Host(address); known {
			return host, nil
		}
	}
	return "", x.refuseRegistry(addresses[0], addresses[0]+" is not an upstream of Sealgate")
}
