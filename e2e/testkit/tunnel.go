package testkit

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"testing"
	"time"
)

// patience is how long a test waits for what must happen, before it fails and does not hang.
const patience = time.Minute

// FarEnd is a host on loopback for tunnels to lead to.
type FarEnd struct {
	Address  string
	t        testing.TB
	listener net.Listener
}

// NewFarEnd listens until the test ends.
func NewFarEnd(t testing.TB) *FarEnd {
	listener := Must(net.Listen("tcp", "127.0.0.1:0"))
	t.Cleanup(func() { listener.Close() })
	return &FarEnd{Address: listener.Addr().String(), t: t, listener: listener}
}

// Tunnel is both ends of one.
type Tunnel struct{ Near, Far *net.TCPConn }

// Dial returns a connection that ends with the test.
func Dial(t testing.TB, address string) *net.TCPConn {
	return forTest(t, Must(net.Dial("tcp", address)))
}

func forTest(t testing.TB, conn net.Conn) *net.TCPConn {
	t.Cleanup(func() { conn.Close() })
	Check(conn.SetDeadline(time.Now().Add(patience)))
	return conn.(*net.TCPConn)
}

// Through opens a tunnel through a proxy. The header may be nil.
func (f *FarEnd) Through(proxy string, header http.Header) Tunnel {
	f.t.Helper()
	near := Dial(f.t, proxy)
	fmt.Fprintf(near, "CONNECT %s HTTP/1.1\r\nHost: %[1]s\r\n", f.Address)
	Check(header.Write(near))
	fmt.Fprint(near, "\r\n")
	response := Must(http.ReadResponse(bufio.NewReader(near), nil)) //nolint:bodyclose // the body is the tunnel
	if response.StatusCode != http.StatusOK {
		f.t.Fatalf("the CONNECT got %s", response.Status)
	}
	return Tunnel{Near: near, Far: forTest(f.t, Must(f.listener.Accept()))}
}

// Carries reports whether a byte gets through in each direction.
func (t Tunnel) Carries() bool { return Passes(t.Near, t.Far) && Passes(t.Far, t.Near) }

// Passes reports whether a byte that is written to one end can be read from the other.
func Passes(from io.Writer, to io.Reader) bool {
	_, err := from.Write([]byte{0})
	if err == nil {
		_, err = io.ReadFull(to, make([]byte, 1))
	}
	return err == nil
}

// Ends waits for the peer to close a connection, and reports whether it did.
func Ends(conn net.Conn) bool {
	_, err := io.Copy(io.Discard, conn)
	return !os.IsTimeout(err)
}
