package middleware_test

import (
	"bufio"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"sync"
	"testing"
	"time"

	"github.com/sealgate/sealgate/e2e/testkit"
	"github.com/sealgate/sealgate/middleware"
	"github.com/sealgate/sealgate/proxy"
	"github.com/sealgate/sealgate/trust"
)

// forwardProxy has the upstream a.io, which is never asked.
func forwardProxy(t *testing.T, tunnel ...string) *proxy.Proxy {
	ca := testkit.NewCA("forward")
	p := testkit.Must(proxy.New(proxy.Options{
		Upstreams: []proxy.Upstream{{Name: "a.io", Offline: true}}, Cache: proxy.Cache{Dir: t.TempDir()},
		Policy:  testkit.Must(trust.NewPolicy(trust.Rule{Images: patterns("**"), Deny: "nothing is pulled"})),
		Forward: &proxy.Forward{CA: tls.Certificate{Certificate: [][]byte{ca.Raw}, PrivateKey: ca.Key}, Tunnel: tunnel},
	}))
	t.Cleanup(func() { p.Close() })
	return p
}

// slowUpstream reads the first byte of a body, or for /whole all of it, and does the rest once it is released.
func slowUpstream(begun chan<- struct{}, released <-chan struct{}) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		testkit.Check(http.NewResponseController(w).SetReadDeadline(deadlineFor(r)))
		_, _ = r.Body.Read(make([]byte, 1))
		begun <- struct{}{}
		if r.URL.Path == "/whole" {
			if _, err := io.Copy(io.Discard, r.Body); err != nil {
				return
			}
		}
		<-released
		_, _ = io.Copy(io.Discard, r.Body)
	}
}

// deadlineFor gives an upload time, as the proxy does, so that only the limit on connections can end it.
func deadlineFor(r *http.Request) time.Time {
	if r.ContentLength == 0 {
		return time.Time{}
	}
	return time.Now().Add(time.Hour)
}

func isAnswered(conn net.Conn) bool {
	response, err := http.ReadResponse(bufio.NewReader(conn), nil)
	return err == nil && response.Body.Close() == nil
}

// The busy connections are the older ones, so any that was taken for stalled would be the first to go.
func TestOnlyWhatIsStalledGivesWayAtTheLimit(t *testing.T) {
	const busy, stalled = 7, 3
	far := testkit.NewFarEnd(t)
	gate, begun, released := forwardProxy(t, far.Address), make(chan struct{}, busy+2*stalled), make(chan struct{})
	limits := middleware.Limits{Connections: busy + stalled}
	address := serveLimited(t, limits, func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodConnect {
			gate.ServeHTTP(w, r)
		} else {
			slowUpstream(begun, released)(w, r)
		}
	})
	send := func(path, rest string) net.Conn {
		conn := testkit.Dial(t, address)
		fmt.Fprintf(conn, "PUT %s HTTP/1.1\r\nHost: a.io\r\n%s", path, rest)
		select {
		case <-begun:
		case <-time.After(time.Minute):
			t.Fatal("no connection gave way")
		}
		return conn
	}
	var trickles sync.WaitGroup
	trickle := func(step func()) {
		trickles.Go(func() {
			for {
				select {
				case <-released:
					return
				case <-time.After(100 * time.Millisecond):
					step()
				}
			}
		})
	}

	const noBody, wholeBody = "\r\n", "Content-Length: 2\r\n\r\nab"
	const openBody = "Transfer-Encoding: chunked\r\n\r\n1\r\na\r\n"
	backedUp := far.Through(address, nil)
	for testkit.Check(backedUp.Near.SetWriteDeadline(time.Now().Add(500 * time.Millisecond))); ; {
		if _, err := backedUp.Near.Write(make([]byte, 1<<20)); err != nil { // the far end reads nothing
			break
		}
	}
	requests := map[string]net.Conn{
		"a request that waits for its answer": send("/", noBody), "a whole upload": send("/whole", wholeBody),
		"an upload that the upstream is slow to take": send("/", openBody), "a slow upload": send("/whole", openBody),
	}
	sending, receiving := far.Through(address, nil), far.Through(address, nil)
	trickle(func() { fmt.Fprint(requests["a slow upload"], "1\r\na\r\n") })
	trickle(func() { testkit.Passes(sending.Near, sending.Far) })
	trickle(func() { testkit.Passes(receiving.Far, receiving.Near) })

	abandoned, idle, halfClosed := send("/whole", openBody), far.Through(address, nil), far.Through(address, nil)
	testkit.Check(halfClosed.Near.CloseWrite())
	for range stalled {
		send("/", noBody)
	}
	close(released)
	trickles.Wait()

	for name, conn := range map[string]net.Conn{
		"an abandoned upload": abandoned, "an idle tunnel": idle.Far, "a half-closed tunnel": halfClosed.Near,
	} {
		if !testkit.Ends(conn) {
			t.Errorf("%s is still open", name)
		}
	}
	for name, conn := range requests {
		if fmt.Fprint(conn, "0\r\n\r\n"); !isAnswered(conn) {
			t.Errorf("%s was cut", name)
		}
	}
	if !sending.Carries() || !receiving.Carries() || !testkit.Passes(backedUp.Far, backedUp.Near) {
		t.Error("a tunnel that had bytes to carry was cut")
	}
}
