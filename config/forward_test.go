package config_test

import (
	"crypto"
	"crypto/x509"
	"fmt"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/sealgate/sealgate/config"
	"github.com/sealgate/sealgate/e2e/testkit"
)

const (
	anyRule = "version: 1\nrules: [{images: '**', allowUnsigned: true}]\n"
	withCA  = "forwardProxy: {ca: {cert: ca.crt, key: ca.key}}\n"
)

// createCA writes the CA for the upstreams, from a configuration that already names its files.
func (f folder) createCA(upstreams string) *config.CA {
	loader := config.Loader{Path: f.write("for-ca.yaml", []byte(anyRule+withCA+"upstreams: "+upstreams))}
	ca := testkit.Must(loader.NewCA())
	f.write("ca.crt", ca.Certificate)
	f.write("ca.key", ca.Key)
	return ca
}

func TestTheCAVouchesOnlyForTheUpstreams(t *testing.T) {
	f := newFolder(t)
	const upstreams = "[{name: docker.io}, {name: 'b.io:5000'}, {name: '*.ecr.example.com'}]"
	f.createCA(upstreams)
	c := testkit.Must(f.load(anyRule + withCA + "upstreams: " + upstreams))
	if len(c.Warnings) > 0 {
		t.Error(c.Warnings)
	}
	pair, roots := c.Proxy.Forward.CA, x509.NewCertPool()
	roots.AddCert(pair.Leaf)
	ca := &testkit.Certificate{Certificate: pair.Leaf, Key: pair.PrivateKey.(crypto.Signer)}
	for host, want := range map[string]bool{
		"registry-1.docker.io": true, "b.io": true, "eu.ecr.example.com": true, "example.com": false, "ab.io": false, "127.0.0.1": false,
	} {
		leaf := ca.Issue("leaf", func(c *x509.Certificate) {
			c.ExtKeyUsage, c.DNSNames = nil, []string{host}
			if ip := net.ParseIP(host); ip != nil {
				c.DNSNames, c.IPAddresses = nil, []net.IP{ip}
			}
		})
		if _, err := leaf.Verify(x509.VerifyOptions{Roots: roots, DNSName: host}); (err == nil) != want {
			t.Errorf("%s: %v", host, err)
		}
	}
	for _, name := range []string{"c.io", "'*.example.com'", "'*'", "'127.0.0.1:5001'"} {
		if c := testkit.Must(f.load(anyRule + withCA + "upstreams: [{name: " + name + "}]")); !strings.Contains(fmt.Sprint(c.Warnings), "name constraints") {
			t.Errorf("%s: %q", name, c.Warnings)
		}
	}
	if ca := f.createCA("[{name: a.io}, {name: '*'}]"); len(ca.Names) > 0 {
		t.Errorf("the CA for * is said to be constrained to %q", ca.Names)
	}
}

func TestTheCAsExpiryIsNoticed(t *testing.T) {
	f := newFolder(t)
	for want, left := range map[string]time.Duration{"CA expires on": 24 * time.Hour, "CA expired on": -time.Hour} {
		ca := testkit.NewCA("old", func(c *x509.Certificate) { c.NotAfter = time.Now().Add(left) })
		f.write("ca.crt", ca.PEM())
		f.write("ca.key", ca.KeyPEM())
		if c := testkit.Must(f.load(anyRule + withCA + "upstreams: [{name: a.io}]")); !strings.Contains(fmt.Sprint(c.Warnings), want) {
			t.Errorf("want %q, got %q", want, c.Warnings)
		}
	}
}

func TestATunnelIsWarnedOfWhereItIsNotOpened(t *testing.T) {
	f := newFolder(t)
	const upstreams = "[{name: 'a.io:5000'}, {name: docker.io}, {name: c.io, url: 'http://mirror.io'}, {name: '*'}]"
	f.createCA(upstreams)
	for entry, host := range map[string]string{
		"a.io:22": "a.io", "b.a.io:5000": "", "mirror.io:80": "mirror.io", "mirror.io": "",
		"*.docker.com": "registry.hub.docker.com", "hub.docker.com": "",
	} {
		forward := fmt.Sprintf("forwardProxy: {ca: {cert: ca.crt, key: ca.key}, tunnel: %q}\n", entry)
		got := strings.Join(testkit.Must(f.load(anyRule+forward+"upstreams: "+upstreams)).Warnings, "\n")
		if warns := strings.Contains(got, host+" is an upstream's host"); warns != (host != "") {
			t.Errorf("%s: %q", entry, got)
		}
	}
}

func TestWhatCannotWorkWithClientsLoginsOrPatterns(t *testing.T) {
	f := newFolder(t)
	f.createCA("[{name: '*'}]")
	f.write("users", []byte("# nobody\n"))
	const fromClient, open = "upstreams: [{name: a.io, auth: {fromClient: true}}]\n", "listen: ':5000'\n"
	tunnel := func(host string) string {
		return "upstreams: [{name: a.io}]\nforwardProxy: {ca: {cert: ca.crt, key: ca.key}, tunnel: '" + host + "'}\n"
	}
	for text, want := range map[string]string{
		fromClient: "", fromClient + withCA + open: "", fromClient + withCA + "auth: {htpasswd: users}": "",
		fromClient + open:                      "only on loopback",
		fromClient + "auth: {htpasswd: users}": "one Authorization header",
		"upstreams: [{name: a.io, auth: {fromClient: true, dockerConfig: default}}]": "takes the place of",
		"upstreams: [{name: a.io, offline: true, auth: {fromClient: true}}]":         "cannot work offline",
		"upstreams: [{name: a.io, push: true}]":                                      "push needs auth.fromClient",
		"upstreams: [{name: '*', auth: {fromClient: true}, push: true}]":             "",
		"upstreams: [{name: '*', auth: {username: a, passwordFile: password}}]":      "takes no configured credentials",
		"upstreams: [{name: '*.a.io', auth: {username: a, passwordFile: password}}]": "",
		"upstreams: [{name: '*', default: true}]":                                    "is a pattern",
		"upstreams: [{name: '*.a.io:5000'}]":                                         "no port",
		"upstreams: [{name: 'a.*.io'}]":                                              "not a registry's host",
		"upstreams: [{name: '*.a.io'}]\n" + open:                                     "allowAnonymous",
		tunnel("*.b.io:22"):                                                          "", tunnel("b.io") + open: "allowAnonymous", tunnel("*"): "not a host", tunnel("https://b.io"): "not a host",
	} {
		if _, err := f.load(anyRule + text); (err == nil) != (want == "") || !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%s\ngot %v, want %q", text, err, want)
		}
	}
}
