package store

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/opencontainers/go-digest"
)

// historyArea has the version of everything in this file. docs/storage.md describes it. It lies beside the cache's
// areas, in the folder and in the bucket, so that nothing which clears those reaches it.
const historyArea = "history/v1"

const sightingTime = "20060102T150405.000000000Z"

// Event is what happened to a digest.
type Event string

// The events.
const (
	Seen     Event = "seen"     // the repository had it, or the tag named it
	Returned Event = "returned" // the tag went back to it
	Admitted Event = "admitted" // under a tag that is immutable
	Dated    Event = "dated"    // a proven time made it old enough early, so it may be the tag's previous image
)

// Sighting is one entry of the history. It is all in its name.
type Sighting struct {
	Event  Event
	Digest digest.Digest // always by SHA-256
	At     time.Time
}

func (k HistoryKey) set() string { return hashed(k.Repository, k.Reference) }

func (s Sighting) name() string {
	return string(s.Event) + "." + s.Digest.Encoded() + "." + s.At.UTC().Format(sightingTime)
}

func parseSighting(name string) (s Sighting, err error) {
	event, rest, _ := strings.Cut(name, ".")
	encoded, at, _ := strings.Cut(rest, ".")
	s.Event, s.Digest = Event(event), digest.NewDigestFromEncoded(digest.SHA256, encoded)
	s.At, err = time.Parse(sightingTime, at)
	if err != nil || !slices.Contains([]Event{Seen, Returned, Admitted, Dated}, s.Event) || s.Digest.Validate() != nil || s.name() != name {
		return Sighting{}, fmt.Errorf("%.200q is not an entry", name)
	}
	return s, nil
}
