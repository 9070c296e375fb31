package middleware

import (
	"errors"
	"io"
	"net/http"
	"sync/atomic"
	"time"
)

// How long a connection may keep the server waiting before it gives way to a new one.
const (
	betweenPackets = 250 * time.Millisecond // of a request's head, or between two requests
	inTransfer     = 2 * stallCheck         // of a response, an upload or a tunnel
)

// epoch lets a connection keep monotonic times in atomic integers.
var epoch = time.Now().Add(-time.Nanosecond)

// activity is what a connection is doing, as far as that decides whether it gives way at the limit.
type activity struct {
	waiting  atomic.Int64 // since when it has owed a request; 0 during one
	progress atomic.Int64 // when a read or a write last began, or moved a byte

	reading, writing atomic.Bool
	hasReadDeadline  atomic.Bool
	isTunnel         atomic.Bool
}

func (a *activity) advance() { a.progress.Store(int64(time.Since(epoch))) }

func (a *activity) enter(state http.ConnState) {
	switch state {
	case http.StateNew, http.StateIdle: // a CONNECT to an upstream is new for a second time, with its TLS
		a.waiting.Store(int64(time.Since(epoch)))
	case http.StateActive:
		a.waiting.Store(0)
	}
	a.isTunnel.Store(state == http.StateHijacked)
}

// overdue returns how much longer than it may the connection has kept the server waiting, or else at most 0.
func (a *activity) overdue(now time.Duration) time.Duration {
	if since := a.waiting.Load(); since != 0 {
		return now - time.Duration(since) - betweenPackets
	}
	if a.writing.Load() || a.awaitsBytes() {
		return now - time.Duration(a.progress.Load()) - inTransfer
	}
	return 0
}

// awaitsBytes reports whether the server is waiting for more of a tunnel or of a request's body. While an upstream
// is slow to take those, nothing is being read. net/http also reads during every response, to notice a client that
// leaves, but that read alone has no deadline.
func (a *activity) awaitsBytes() bool {
	if !a.reading.Load() {
		return false
	}
	return a.isTunnel.Load() || a.hasReadDeadline.Load()
}

func (c *limitedConn) Read(p []byte) (int, error) {
	c.advance()
	c.reading.Store(true)
	n, err := c.Conn.Read(p)
	c.advance()
	c.reading.Store(errors.Is(err, io.EOF)) // a tunnel that its client has half closed can still fall idle
	return n, err
}

func (c *limitedConn) SetReadDeadline(t time.Time) error {
	if !t.IsZero() { // the wait begins now, also if a read is already under way
		c.advance()
	}
	c.hasReadDeadline.Store(!t.IsZero())
	return c.Conn.SetReadDeadline(t)
}
