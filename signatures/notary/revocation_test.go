package notary

import (
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"math/big"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	"golang.org/x/crypto/ocsp"

	"github.com/sealgate/sealgate/e2e/testkit"
	"github.com/sealgate/sealgate/signatures/internal/sigtest"
)

type crlFile = *x509.RevocationList

func newCRL(issuer *testkit.Certificate, adjust ...func(crlFile)) crlFile {
	list := &x509.RevocationList{Number: big.NewInt(1), ThisUpdate: hours(-2), NextUpdate: hours(2)}
	for _, change := range adjust {
		change(list)
	}
	return testkit.Must(x509.ParseRevocationList(testkit.Must(x509.CreateRevocationList(rand.Reader, list, issuer.Certificate, issuer.Key))))
}

func naming(c *testkit.Certificate) func(crlFile) {
	return func(l crlFile) {
		l.RevokedCertificateEntries = []x509.RevocationListEntry{{SerialNumber: c.SerialNumber, RevocationTime: hours(-1)}}
	}
}

func stale(l crlFile) { l.NextUpdate = hours(-1) }

// responder answers /ocsp and /crl, each with status 500 if it has no answer.
type responder struct {
	*httptest.Server
	answers  atomic.Pointer[map[string][]byte]
	requests atomic.Int32
}

func newResponder(t *testing.T) *responder {
	r := &responder{}
	r.set(nil, nil)
	r.Server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		r.requests.Add(1)
		answer := (*r.answers.Load())[strings.Split(request.URL.Path, "/")[1]]
		if answer == nil {
			w.WriteHeader(http.StatusInternalServerError)
		}
		_, _ = w.Write(answer)
	}))
	t.Cleanup(r.Close)
	return r
}

func (r *responder) set(ocsp, crl []byte) {
	r.answers.Store(&map[string][]byte{"ocsp": ocsp, "crl": crl})
}

func (r *responder) named(c cert) {
	c.OCSPServer, c.CRLDistributionPoints = []string{r.URL + "/ocsp"}, []string{r.URL + "/crl"}
}

func TestOnlineRevocation(t *testing.T) {
	server := newResponder(t)
	signer := ca.Issue("signer", server.named)
	answer := func(status int, by *testkit.Certificate) []byte {
		template := ocsp.Response{Status: status, SerialNumber: signer.SerialNumber, ThisUpdate: hours(-1), NextUpdate: hours(1), RevokedAt: hours(-1), Certificate: by.Certificate}
		return testkit.Must(ocsp.CreateResponse(ca.Certificate, by.Certificate, template, by.Key))
	}
	appointed := func(c cert) { c.ExtKeyUsage = []x509.ExtKeyUsage{x509.ExtKeyUsageOCSPSigning} }
	revoking := newCRL(ca, naming(signer)).Raw
	for _, c := range []struct {
		name      string
		options   Options
		ocsp, crl []byte
		want      string
	}{
		{"OCSP: good", Options{}, answer(ocsp.Good, ca), nil, "verified"},
		{"OCSP: revoked", Options{}, answer(ocsp.Revoked, ca), nil, "rejected: is revoked"},
		{"OCSP: unknown", Options{}, answer(ocsp.Unknown, ca), nil, "unavailable"},
		{"an appointed responder", Options{}, answer(ocsp.Good, ca.Issue("ocsp", appointed)), nil, "verified"},
		{"an expired responder", Options{}, answer(ocsp.Good, ca.Issue("ocsp", appointed, func(c cert) { c.NotAfter = hours(-1) })), nil, "unavailable"},
		{"another CA's responder", Options{}, answer(ocsp.Good, testkit.NewCA("root").Issue("ocsp", appointed)), nil, "unavailable"},
		{"the signer vouches for itself", Options{}, answer(ocsp.Good, signer), revoking, "rejected: is revoked"},
		{"CRL: good", Options{}, nil, newCRL(ca, naming(leaf)).Raw, "verified"},
		{"CRL: revoked", Options{}, nil, revoking, "rejected: is revoked"},
		{"CRL: stale", Options{}, nil, newCRL(ca, stale).Raw, "unavailable"},
		{"CRL: a stranger's", Options{}, nil, newCRL(testkit.NewCA("root")).Raw, "unavailable"},
		{"outage", Options{}, nil, nil, "unavailable: unknown"},
		{"log", Options{Revocation: Log}, nil, revoking, "verified: is revoked"},
		{"permissive logs", Options{Permissive: true}, nil, revoking, "verified: is revoked"},
		{"permissive can enforce", Options{Permissive: true, Revocation: Enforce}, nil, revoking, "rejected: is revoked"},
	} {
		t.Run(c.name, func(t *testing.T) {
			server.set(c.ocsp, c.crl)
			c.options.Client = server.Client()
			sigtest.Expect(t, verify(c.options, testkit.JWS, sign(testkit.JWS, signer)), c.want)
		})
	}
}

func TestLocalCRLs(t *testing.T) {
	const point = "http://127.0.0.1/crl/1" // never dialled: there is no client
	middle := ca.Issue("middle", testkit.AsCA)
	signer := middle.Issue("signer", func(c cert) { c.CRLDistributionPoints = []string{point} })
	tlv := func(tag byte, value ...byte) []byte { return append([]byte{tag, byte(len(value))}, value...) }
	extension := func(id int, value []byte) func(crlFile) {
		return func(l crlFile) {
			l.ExtraExtensions = []pkix.Extension{{Id: asn1.ObjectIdentifier{2, 5, 29, id}, Critical: true, Value: value}}
		}
	}
	scope := func(fields ...byte) crlFile { return newCRL(middle, extension(28, tlv(0x30, fields...))) }
	at := func(url string) []byte { return tlv(0xa0, tlv(0xa0, tlv(0x86, []byte(url)...)...)...) }
	for _, c := range []struct {
		name  string
		lists []crlFile
		want  string
	}{
		{"current", []crlFile{newCRL(middle, naming(leaf))}, "verified"},
		{"none", nil, "unavailable: offline"},
		{"revoked", []crlFile{newCRL(middle), newCRL(middle, naming(signer), stale)}, "rejected: is revoked"},
		{"revoked intermediate", []crlFile{newCRL(middle), newCRL(ca, naming(middle))}, "rejected: is revoked"},
		{"stale", []crlFile{newCRL(middle, stale)}, "unavailable"},
		{"stale for the intermediate", []crlFile{newCRL(middle), newCRL(ca, stale)}, "unavailable: out of date"},
		{"a stranger's", []crlFile{newCRL(testkit.NewCA("middle"))}, "unavailable"},
		{"only a delta", []crlFile{newCRL(middle, extension(27, tlv(2, 1)))}, "unavailable"},
		{"its partition", []crlFile{scope(at(point)...)}, "verified"},
		{"another partition", []crlFile{scope(at(point + "0")...)}, "unavailable"},
		{"all leaves", []crlFile{scope(tlv(0x81, 0xff)...)}, "verified"},
		{"only CAs", []crlFile{scope(append(at(point), tlv(0x82, 0xff)...)...)}, "unavailable"},
		{"only some reasons", []crlFile{scope(append(at(point), tlv(0x83, 6, 0x40)...)...)}, "unavailable"},
	} {
		t.Run(c.name, func(t *testing.T) {
			f := sigtest.Expect(t, verify(Options{CRLs: c.lists}, testkit.JWS, sign(testkit.JWS, signer)), c.want)
			if c.want == "verified" && !f.Expires.Equal(c.lists[0].NextUpdate) {
				t.Errorf("the verdict lasts until %v, not until the CRL runs out", f.Expires)
			}
		})
	}
}

func TestWhatIsDialled(t *testing.T) {
	server, timeRoot := newResponder(t), testkit.NewCA("time")
	tsa := timeRoot.Issue("tsa", sigtest.AsTSA, server.named)
	server.set(nil, newCRL(timeRoot, naming(tsa)).Raw)
	envelope := stamped(sign(testkit.JWS, ca.Issue("signer", server.named)), tsa, hours(-9), nil)
	for _, c := range []struct {
		options Options
		want    string
		dials   bool
	}{
		{Options{Revocation: Skip}, "verified", false},
		{Options{CA: certs{timeRoot.Certificate}}, "rejected: not a trusted ca", false},
		{Options{CRLs: []crlFile{newCRL(ca), newCRL(timeRoot)}}, "verified", false},
		{Options{CRLs: []crlFile{newCRL(ca)}}, "rejected: CN=tsa", true},
	} {
		c.options.Client, c.options.TSA = server.Client(), certs{timeRoot.Certificate}
		sigtest.Expect(t, verify(c.options, testkit.JWS, envelope), c.want)
		if n := server.requests.Swap(0); (n > 0) != c.dials {
			t.Errorf("%s: %d requests", c.want, n)
		}
	}
}
