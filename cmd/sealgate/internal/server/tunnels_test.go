package server

import (
	"encoding/base64"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"golang.org/x/crypto/bcrypt"

	"github.com/sealgate/sealgate/e2e/testkit"
)

// forwardProxy returns the setting that tunnels to the far ends.
func (r *running) forwardProxy(ends ...*testkit.FarEnd) string {
	var addresses []string
	for _, end := range ends {
		addresses = append(addresses, fmt.Sprintf("%q", end.Address))
	}
	return fmt.Sprintf("forwardProxy: {ca: {cert: ca.pem, key: ca.pem}, tunnel: [%s]}\n", strings.Join(addresses, ","))
}

func prepareCA(t *testing.T) *running {
	r, ca := prepare(t), testkit.NewCA("forward")
	r.write("ca.pem", string(ca.PEM())+string(ca.KeyPEM()))
	return r
}

func (r *running) tunnel(to *testkit.FarEnd, user string) testkit.Tunnel {
	r.Helper()
	header := http.Header{"Proxy-Authorization": {"Basic " + base64.StdEncoding.EncodeToString([]byte(user+":pw"))}}
	return to.Through(testkit.Must(url.Parse(r.registry)).Host, header)
}

func (r *running) expectClosed(why string, tunnel testkit.Tunnel) {
	r.Helper()
	if !testkit.Ends(tunnel.Near) || !testkit.Ends(tunnel.Far) {
		r.Errorf("the tunnel is open, though %s", why)
	}
}

func (r *running) expectOpen(tunnel testkit.Tunnel) {
	r.Helper()
	if !tunnel.Carries() {
		r.Fatalf("a tunnel that is allowed was closed:\n%s", r.log())
	}
}

func TestAReloadClosesTheTunnelsToHostsThatItWouldNotOpen(t *testing.T) {
	r := prepareCA(t)
	kept, dropped, promoted := testkit.NewFarEnd(t), testkit.NewFarEnd(t), testkit.NewFarEnd(t)
	r.configure("", r.forwardProxy(kept, dropped, promoted))
	r.start("http")
	toKept, toDropped, toPromoted := r.tunnel(kept, ""), r.tunnel(dropped, ""), r.tunnel(promoted, "")

	r.applying(func() { r.configure("", r.forwardProxy(kept, promoted)) })
	r.expectClosed("its host is not listed", toDropped)
	r.expectOpen(toPromoted)

	r.applying(func() {
		r.write("sealgate.yaml", fmt.Sprintf(`version: 1
listen: 127.0.0.1:0
cache: {dir: cache}
upstreams: [{name: a.io, url: "http://%s"}]
rules: [{images: ["**"], deny: closed}]
%s`, promoted.Address, r.forwardProxy(kept, promoted)))
	})
	r.expectClosed("its host is an upstream's", toPromoted)
	r.expectOpen(toKept)

	r.applying(func() { r.configure("", "") })
	r.expectClosed("there is no forward proxy", toKept)
}

func TestAReloadClosesTheTunnelsOfUsersThatItWouldTurnAway(t *testing.T) {
	r, far := prepareCA(t), testkit.NewFarEnd(t)
	hash := string(testkit.Must(bcrypt.GenerateFromPassword([]byte("pw"), bcrypt.MinCost)))
	withAccess := func(users string) string {
		return r.forwardProxy(far) + "auth: {htpasswd: htpasswd, access: [{users: [" + users + "], images: ['**']}]}"
	}
	r.write("htpasswd", fmt.Sprintf("kept:%s\nremoved:%[1]s\ndemoted:%[1]s", hash))
	r.configure("", r.forwardProxy(far))
	r.start("http")
	unknown, kept := r.tunnel(far, "unknown"), r.tunnel(far, "kept")
	removed, demoted := r.tunnel(far, "removed"), r.tunnel(far, "demoted")

	r.applying(func() { r.configure("", withAccess("kept, removed, demoted")) })
	r.expectClosed("it needs a login now", unknown)
	r.expectOpen(removed)

	r.applying(func() { r.write("htpasswd", fmt.Sprintf("kept:%s\ndemoted:%[1]s", hash)) })
	r.expectClosed("its user is removed", removed)
	r.expectOpen(demoted)

	r.applying(func() { r.configure("", withAccess("kept")) })
	r.expectClosed("its user has no access", demoted)
	r.expectOpen(kept)
}

func TestShutdownWaitsForABusyTunnelAndNotForAnIdleOne(t *testing.T) {
	r, far := prepareCA(t), testkit.NewFarEnd(t)
	r.configure("", r.forwardProxy(far))
	r.start("http")
	busy, idle := r.tunnel(far, ""), r.tunnel(far, "")
	r.stop()
	r.awaitLog("shutting down", 1)

	idleEnded := make(chan bool, 1)
	go func() { idleEnded <- testkit.Ends(idle.Near) }()
	for ; len(idleEnded) == 0; time.Sleep(50 * time.Millisecond) {
		r.expectOpen(busy)
	}
	r.expectOpen(busy)
	if !<-idleEnded || strings.Contains(r.log(), "cutting") {
		t.Errorf("the idle tunnel was waited for:\n%s", r.log())
	}
}
