package cache

import (
	"context"
	"slices"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sealgate/sealgate/proxy/internal/evidence"
	"github.com/sealgate/sealgate/proxy/internal/store"
	"github.com/sealgate/sealgate/signatures"
)

// entry is a record with the content that it points at, so that a full disk loses nothing.
type entry struct {
	store.Record
	content  [][]byte             // of Items, except for referrers
	manifest *signatures.Manifest // if it has just been fetched, and so is parsed already
}

func (e *entry) hasItems() bool { return e != nil && e.HasItems() }

// addsTo reports whether the entry lists all that a record does, and more. Either may be nil.
func (e *entry) addsTo(old *store.Record) bool {
	if !e.hasItems() || !old.HasItems() {
		return e.hasItems()
	}
	both := union(&entry{Record: *old}, &entry{Record: store.Record{Key: old.Key, Items: e.Items}})
	return len(both.Items) == len(e.Items) && len(e.Items) > len(old.Items)
}

// load returns nil if there is no record, if it makes no sense, or if its content is gone.
func (c *Cache) load(ctx context.Context, record *store.Record) *entry {
	if record == nil || !wellFormed(record) {
		return nil
	}
	e := &entry{Record: *record}
	if record.Kind == store.KindReferrers {
		return e
	}
	e.Items = e.Items[:min(len(e.Items), evidence.MaxDetached)] // imports can add up to more; the newest come first
	for _, item := range e.Items {
		data, ok := c.Store.Document(ctx, item)
		if !ok {
			return nil
		}
		e.content = append(e.content, data)
	}
	return e
}

func wellFormed(record *store.Record) bool {
	switch record.Kind {
	case store.KindManifest:
		return !record.Absent && len(record.Items) == 1 && record.Items[0].Digest.String() == record.Name
	case store.KindTag:
		return record.Absent || len(record.Items) == 1
	}
	return true
}

func (c *Cache) keep(ctx context.Context, e *entry, item ocispec.Descriptor, data []byte) {
	c.Store.PutDocument(ctx, item.Digest, data)
	e.Items, e.content = append(e.Items, item), append(e.content, data)
}

// union returns first, with the items that only second has if they are lists. Either may be nil.
func union(first, second *entry) *entry {
	if first == nil {
		return second
	}
	if second == nil || !second.Kind.IsList() {
		return first
	}
	both := &entry{Record: first.Record, content: slices.Clone(first.content)}
	both.Items = slices.Clone(first.Items)
	seen := map[digest.Digest]bool{}
	for _, item := range first.Items {
		seen[item.Digest] = true
	}
	for i, item := range second.Items {
		if seen[item.Digest] {
			continue
		}
		both.Items = append(both.Items, item)
		if second.content != nil {
			both.content = append(both.content, second.content[i])
		}
	}
	return both
}
