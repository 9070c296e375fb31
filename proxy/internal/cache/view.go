package cache

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sealgate/sealgate/proxy/internal/store"
	"github.com/sealgate/sealgate/proxy/internal/upstream"
	"github.com/sealgate/sealgate/signatures"
)

const (
	// patience is how long a pull waits for an upstream when the store could answer. After that the
	// upstream counts as slow for a while, and is given only a glance, so that the waits of one pull do
	// not add up. The question goes on in the background either way.
	patience   = 1200 * time.Millisecond
	glance     = 100 * time.Millisecond
	slowPeriod = 10 * time.Second
	// slowFailure is how long an upstream may take to fail before that too counts as slow.
	slowFailure = 300 * time.Millisecond
	// staleRetry is the longest that an answer from stale records is kept.
	staleRetry = 5 * time.Second
)

// Mode says when a view asks the upstream.
type Mode int

// The modes.
const (
	Normal     Mode = iota // when the store has no fresh record
	StoredOnly             // never: what has no fresh record is not found
	Refresh                // always, for anything that can change
	Strict                 // as Refresh, and stale records never stand in
)

// View is a [signatures.Source] for one question. It remembers how long its answers hold.
type View struct {
	cache *Cache
	mode  Mode
	ttl   time.Duration
	// Evidence says that the tags asked for hold signatures. Their absence is worth storing, and some
	// registries report it with 403.
	Evidence bool

	mu     sync.Mutex
	until  time.Time
	outage error
}

// View returns a source that believes a record for ttl.
func (c *Cache) View(mode Mode, ttl time.Duration) *View {
	return &View{cache: c, mode: mode, ttl: ttl, until: time.Now().Add(ttl)}
}

// Until returns when the first of the answers given so far is due to be checked again.
func (v *View) Until() time.Time {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.until
}

// Outage returns the error that made the view answer from stale records, if it did.
func (v *View) Outage() error {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.outage
}

func (v *View) note(holdsFor time.Duration, outage error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.until = signatures.Earliest(v.until, time.Now().Add(holdsFor))
	if outage != nil {
		v.outage = outage
	}
}

// entry is a record with the content that it points at, so that a full disk loses nothing.
type entry struct {
	store.Record
	content [][]byte // of Items, except for referrers
}

func (c *Cache) load(ctx context.Context, record *store.Record) *entry {
	if record == nil {
		return nil
	}
	e := &entry{Record: *record}
	isManifest := record.Kind == store.KindTag || record.Kind == store.KindManifest
	if isManifest && !record.Absent && len(record.Items) != 1 || record.Kind != store.KindReferrers && len(record.Items) > 2*signatures.MaxSignatures {
		return nil
	}
	if record.Kind == store.KindManifest && (record.Absent || record.Items[0].Digest.String() != record.Name) {
		return nil
	}
	for _, item := range record.Items {
		if record.Kind != store.KindReferrers {
			data, ok := c.Store.Document(ctx, item)
			if !ok {
				return nil
			}
			e.content = append(e.content, data)
		}
	}
	return e
}

// fetcher asks the upstream. It may return part of a list with an error. Known is the stored entry, or nil.
type fetcher func(ctx context.Context, remote *Remote, path string, known *entry) (*entry, error)

// lookup answers from the store or the upstream. What was imported never goes stale: it is added to a
// list, and stands in for anything else that the upstream does not supply.
func (v *View) lookup(ctx context.Context, key store.Key, fetch fetcher) (*entry, error) {
	c := v.cache
	remote, path, err := c.Remote(key.Repository)
	if err != nil {
		return nil, err
	}
	imported := c.load(ctx, c.Store.ImportedRecord(ctx, key))
	record := c.Store.Record(ctx, key, v.ttl)
	fresh := record != nil && record.Age() < v.ttl && !record.Absent && (!record.Partial || v.mode == StoredOnly)
	if v.mode == StoredOnly && !fresh && !remote.Offline {
		return nil, signatures.ErrNotFound
	}
	stored := c.load(ctx, record)
	switch {
	case remote.Offline:
		if e := merge(stored, imported); e != nil && !e.Absent {
			return e, nil
		}
		return nil, ErrOffline
	case stored != nil && fresh && (v.mode < Refresh || key.Kind == store.KindManifest):
		v.note(v.ttl-stored.Age(), nil)
		return prefer(stored, imported), nil
	case v.mode == StoredOnly:
		return nil, signatures.ErrNotFound
	}

	call := c.records.Start(key, func(ctx context.Context) (*entry, error) {
		started := time.Now()
		e, err := fetch(ctx, remote, path, stored)
		c.save(ctx, key, started, e, err, record, v.Evidence)
		return e, err
	})
	var staleFor time.Duration
	if stored != nil && c.StaleIfError > 0 && v.mode != Strict {
		staleFor = v.ttl + c.StaleIfError - stored.Age()
	}
	fallback := imported
	if staleFor > 0 {
		fallback = merge(stored, imported)
	}
	waiting := ctx
	if fallback != nil {
		wait := patience
		if remote.Slow() {
			wait = glance
		}
		var cancel context.CancelFunc
		waiting, cancel = context.WithDeadlineCause(ctx, call.Started.Add(wait), fmt.Errorf("%s is slow to answer: %w", remote.Name, context.DeadlineExceeded))
		defer cancel()
	}
	e, err := call.Wait(waiting)
	took, failed := time.Since(call.Started), waiting.Err() == nil && upstream.IsOutage(err)
	if ctx.Err() == nil && (waiting.Err() != nil && took >= patience || failed && took >= slowFailure) {
		remote.slowUntil.Store(time.Now().Add(slowPeriod).UnixNano())
	}
	switch {
	case err == nil:
		return prefer(e, imported), nil
	case ctx.Err() != nil:
		return nil, err
	case !upstream.IsOutage(err):
		if e == nil && imported != nil {
			return imported, nil
		}
		return prefer(e, imported), err
	case fallback == nil:
		return e, err
	}
	if staleFor > 0 {
		v.note(min(staleFor, staleRetry), err)
	} else {
		v.note(staleRetry, err)
	}
	if fallback.Absent {
		return nil, err
	}
	return prefer(e, fallback), nil
}

// save stores the outcome of a fetch. Only an outage leaves the old record in place.
func (c *Cache) save(ctx context.Context, key store.Key, started time.Time, e *entry, err error, old *store.Record, evidence bool) {
	switch {
	case e != nil && (!upstream.IsOutage(err) || old == nil || len(old.Items) == 0):
		e.Key, e.Checked, e.Partial = key, started, err != nil
		c.Store.PutRecord(ctx, e.Record)
	case upstream.IsOutage(err):
	case evidence && key.Kind == store.KindTag && errors.Is(err, signatures.ErrNotFound):
		c.Store.PutRecord(ctx, store.Record{Key: key, Checked: started, Absent: true})
	case old != nil:
		c.Store.DeleteRecord(ctx, key)
	}
}

// merge combines two stored entries, of which either may be nil. For a tag, the newer one wins.
func merge(a, b *entry) *entry {
	if a != nil && b != nil && (a.Absent || b.Checked.After(a.Checked)) {
		a, b = b, a
	}
	return prefer(a, b)
}

// prefer returns a, with the items that only b has if they are lists, or b if a is nil.
func prefer(a, b *entry) *entry {
	if a == nil {
		return b
	}
	if b == nil || b.Kind == store.KindTag || b.Kind == store.KindManifest {
		return a
	}
	both := &entry{Record: a.Record, content: slices.Clone(a.content)}
	both.Items = slices.Clone(a.Items)
	seen := map[digest.Digest]bool{}
	for _, item := range a.Items {
		seen[item.Digest] = true
	}
	for i, item := range b.Items {
		if !seen[item.Digest] {
			both.Items = append(both.Items, item)
			if b.content != nil {
				both.content = append(both.content, b.content[i])
			}
		}
	}
	return both
}

func (c *Cache) keep(ctx context.Context, e *entry, item ocispec.Descriptor, data []byte) {
	c.Store.PutDocument(ctx, item.Digest, data)
	e.Items, e.content = append(e.Items, item), append(e.content, data)
}
