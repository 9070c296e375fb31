package proxy

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/opencontainers/go-digest"

	"github.com/sealgate/sealgate/proxy/internal/store"
)

// Sighting is a digest that a tag has named, or that a repository has had.
type Sighting struct {
	Digest    digest.Digest `json:"digest"`
	FirstSeen time.Time     `json:"firstSeen"`
	// Admitted is set for the one digest that an immutable tag may name.
	Admitted time.Time `json:"admitted,omitzero"`
}

// History returns what an image's tag has named, the last named first, or when its digest was first seen. Only rules
// with a MinAge or ImmutableTags leave one. No upstream is asked. The errors are [ErrInvalidName] and [ErrUndecided].
func (p *Proxy) History(ctx context.Context, image string) ([]Sighting, error) {
	repository, reference, err := p.current.Load().names.ParseImage(image)
	if err != nil {
		return nil, err
	}
	entries, err := p.store.History().Read(ctx, store.HistoryKey{Repository: repository, Reference: cmp.Or(reference, "latest")}, store.Shared)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrUndecided, err)
	}
	claim := slices.IndexFunc(entries, func(entry store.Sighting) bool { return entry.Event == store.Admitted })
	sightings := []Sighting{}
	for _, entry := range store.LastNamed(entries) {
		sighting := Sighting{Digest: entry.Digest, FirstSeen: entry.At}
		if claim >= 0 && entries[claim].Digest == entry.Digest {
			sighting.Admitted = entries[claim].At
		}
		sightings = append(sightings, sighting)
	}
	return sightings, nil
}
