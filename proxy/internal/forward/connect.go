package forward

import (
	"bytes"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/http"
	"time"
)

// taken is a connection that net/http has let go of, with what it had read ahead.
type taken struct {
	net.Conn
	ahead []byte
	local net.Addr
}

// take answers a CONNECT with 200, and returns its connection.
func take(w http.ResponseWriter) (*taken, error) {
	conn, buffers, err := http.NewResponseController(w).Hijack()
	if err != nil {
		return nil, err
	}
	_ = conn.SetDeadline(time.Time{}) // fails only if it is closed, as the write then will
	if _, err := io.WriteString(conn, "HTTP/1.1 200 Connection established\r\n\r\n"); err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	// The reader is not kept, since it can lead back to the request. Peeking at what it has cannot fail.
	ahead, _ := buffers.Peek(buffers.Reader.Buffered())
	return &taken{Conn: conn, ahead: bytes.Clone(ahead), local: conn.LocalAddr()}, nil
}

func (t *taken) Read(p []byte) (int, error) {
	if len(t.ahead) > 0 {
		n := copy(p, t.ahead)
		t.ahead = t.ahead[n:]
		return n, nil
	}
	return t.Conn.Read(p)
}

func (t *taken) LocalAddr() net.Addr { return t.local }

// NetConn lets the server's limits find their own connection underneath.
func (t *taken) NetConn() net.Conn { return t.Conn }

// Intercept ends the TLS inside a CONNECT, and hands the connection back to the server that took the request.
// What the client sends then meets the same middleware, limits and shutdown as any other request.
func Intercept(w http.ResponseWriter, r *http.Request, target Target, certificate *tls.Certificate) error {
	server, ok := r.Context().Value(http.ServerContextKey).(*http.Server)
	if !ok {
		return errors.New("CONNECT needs a net/http server")
	}
	conn, err := take(w)
	if err != nil {
		return err
	}
	conn.local = &originAddr{Addr: conn.local, Origin: newOrigin(r, target)}
	// HTTP/2 is not offered: it has no status line, where containerd shows the reason for a refusal.
	settings := &tls.Config{MinVersion: tls.VersionTLS12, NextProtos: []string{"http/1.1"}, Certificates: []tls.Certificate{*certificate}}
	listener := &oneConn{conn: tls.Server(conn, settings), address: conn.local}
	_ = server.Serve(listener) // it returns once the connection is being served
	if listener.conn != nil {  // the server is shutting down
		conn.Close()
	}
	return nil
}

// oneConn is a listener that has one connection to give.
type oneConn struct {
	conn    net.Conn
	address net.Addr
}

func (l *oneConn) Accept() (net.Conn, error) {
	conn := l.conn
	if conn == nil {
		return nil, net.ErrClosed
	}
	l.conn = nil
	return conn, nil
}

func (l *oneConn) Close() error   { return nil }
func (l *oneConn) Addr() net.Addr { return l.address }
