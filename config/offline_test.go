package config_test

import (
	"crypto/rand"
	"crypto/x509"
	"math/big"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/sealgate/sealgate/e2e/testkit"
	"github.com/sealgate/sealgate/trust"
)

func TestSavedCRLsLetAnOfflineMirrorDecide(t *testing.T) {
	f, registry := newFolder(t), testkit.NewRegistry(t.TempDir())
	defer registry.Close()
	var downloads atomic.Int32
	crl := testkit.Must(x509.CreateRevocationList(rand.Reader, &x509.RevocationList{
		Number: big.NewInt(1), ThisUpdate: time.Now().Add(-time.Hour), NextUpdate: time.Now().Add(time.Hour),
		RevokedCertificateEntries: []x509.RevocationListEntry{{SerialNumber: big.NewInt(2), RevocationTime: time.Now().Add(-time.Hour)}},
	}, root.Certificate, root.Key))
	publisher := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		downloads.Add(1)
		_, _ = w.Write(crl)
	}))
	defer publisher.Close()
	r := registry.Repository("app")
	for serial, tag := range map[int64]string{1: "good", 2: "revoked"} {
		root.Issue(tag, func(c *x509.Certificate) {
			c.SerialNumber, c.CRLDistributionPoints = big.NewInt(serial), []string{publisher.URL}
		}).SignNotary(r, r.PushImage(tag), testkit.JWS)
	}
	const outside = "version: 1\nupstreams: [{name: a.io}]\nsigners: {pki: {notary: {ca: root.crt, identities: '*'}}}\nrules: [{images: '**', require: pki}]\n"
	verdicts := func(text string) (decisions []*trust.Decision) {
		p := f.against(t, registry, text)
		for _, tag := range []string{"good", "revoked"} {
			decisions = append(decisions, testkit.Must(p.Verify(t.Context(), "a.io/app:"+tag, "")))
		}
		return decisions
	}
	for _, file := range testkit.Must(testkit.Must(f.load(outside)).OfflineTrust(t.Context(), verdicts(outside)[:1])) {
		f.write("trust/"+file.Name, file.Content)
	}

	before, inside := downloads.Load(), outside+"offline: true"
	if d := verdicts(inside)[0]; d.Outcome != trust.Undecided {
		t.Errorf("without the CRL: %s", d.Message())
	}
	inside = strings.Replace(inside, "ca:", "crls: trust, ca:", 1)
	if d := verdicts(inside); d[0].Outcome != trust.Admitted || d[1].Outcome != trust.Refused || downloads.Load() != before || len(testkit.Must(f.load(inside)).Network) > 0 {
		t.Errorf("with the CRL, after %d downloads:\n%s\n%s", downloads.Load()-before, d[0].Message(), d[1].Message())
	}
}
