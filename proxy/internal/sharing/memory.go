package sharing

import (
	"context"
	"time"

	"github.com/sealgate/sealgate/proxy/internal/flight"
	"github.com/sealgate/sealgate/proxy/internal/login"
	"github.com/sealgate/sealgate/proxy/internal/memo"
)

// owned is a key with the login that it belongs to. The zero ID stands for all.
type owned[K comparable] struct {
	key   K
	owner login.ID
}

// Value is something that a [Memory] keeps.
type Value interface {
	// Weight estimates the bytes that the value and its key take.
	Weight() int
	IsPersonal() bool
}

// Memory keeps values within a limit of bytes, each for all logins or for one. It is safe for concurrent use.
type Memory[K comparable, V Value] struct {
	entries *memo.Map[owned[K], V]
	current func(V) bool
}

// NewMemory returns an empty memory, which gives out a value for as long as that is current.
func NewMemory[K comparable, V Value](bytes int, current func(V) bool) *Memory[K, V] {
	weigh := func(_ owned[K], value V) int { return value.Weight() }
	entries := memo.NewWeighted(bytes, weigh)
	return &Memory[K, V]{entries: entries, current: current}
}

// Get returns the value that all logins share, or else the login's own.
func (m *Memory[K, V]) Get(who *login.Login, key K) (V, bool) {
	if value, ok := m.entries.Get(owned[K]{key: key}); ok && m.current(value) {
		return value, true
	}
	value, ok := m.entries.Get(owned[K]{key: key, owner: who.ID})
	return value, ok && m.current(value)
}

// Set keeps a value that the login got.
func (m *Memory[K, V]) Set(who *login.Login, key K, value V) {
	at := owned[K]{key: key}
	if value.IsPersonal() {
		at.owner = who.ID
	}
	m.entries.Set(at, value)
}

// Drop forgets the values that Get would find for the login.
func (m *Memory[K, V]) Drop(who *login.Login, key K) {
	m.entries.Delete(owned[K]{key: key})
	m.entries.Delete(owned[K]{key: key, owner: who.ID})
}

// Calls runs at most one call for each key and login, so that one login's failure is never another's.
type Calls[K comparable, V any] struct{ group *flight.Group[owned[K], V] }

// NewCalls returns calls that are cancelled after timeout.
func NewCalls[K comparable, V any](runner *flight.Runner, timeout time.Duration) *Calls[K, V] {
	return &Calls[K, V]{group: flight.NewGroup[owned[K], V](runner, timeout)}
}

// Start returns the login's call in progress for the key, or starts work as one.
func (c *Calls[K, V]) Start(
	caller context.Context, who *login.Login, key K, work func(context.Context) (V, error),
) *flight.Call[V] {
	return c.group.Start(caller, owned[K]{key: key, owner: who.ID}, work)
}
