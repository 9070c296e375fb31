// Package evidence finds an image's signatures and attestations in every format, and tells them from
// images that are dressed as such. It verifies nothing.
package evidence

import (
	"archive/tar"
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sync/semaphore"

	"github.com/sealgate/sealgate/signatures"
)

// Formats are the formats that can be recognised.
type Formats []signatures.Format

// Tags returns the tags under which any format keeps evidence about subject.
func (formats Formats) Tags(subject digest.Digest) (tags []string) {
	for _, format := range formats {
		tags = append(tags, format.Tags(subject)...)
	}
	return tags
}

func (formats Formats) of(layer ocispec.Descriptor) signatures.Format {
	for _, format := range formats {
		if limit := format.Limit(layer.MediaType); limit > 0 && layer.Size <= limit {
			return format
		}
	}
	return nil
}

// Resembles reports whether m has a layer that is worth fetching to see if it is evidence.
func (formats Formats) Resembles(m *signatures.Manifest) bool {
	return slices.ContainsFunc(m.Layers, func(layer ocispec.Descriptor) bool { return formats.of(layer) != nil })
}

// Parse reads one piece of evidence from its bytes.
func (formats Formats) Parse(layer ocispec.Descriptor, untrusted []byte) (claim signatures.Claim, err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("malformed: %v", cause)
		}
	}()
	format := formats.of(layer)
	if format == nil {
		return claim, errors.New("not a signature or attestation")
	}
	// A file can be JSON and a tar archive at once, and so a layer that a client would unpack.
	if _, err := tar.NewReader(bytes.NewReader(untrusted)).Next(); err == nil {
		return claim, errors.New("it is also a tar archive")
	}
	return format.Read(layer, untrusted)
}

// Piece is one signature or attestation.
type Piece struct {
	Layer ocispec.Descriptor
	Claim signatures.Claim
}

// Holder is a manifest with the evidence in it.
type Holder struct {
	Manifest *signatures.Manifest
	Pieces   []Piece
	Config   bool // its config is the kind that signing tools write
	// Pure says that the manifest holds evidence and nothing else, so no client could run it.
	Pure bool
}

// About reports whether any of the evidence claims subject.
func (h *Holder) About(subject *signatures.Manifest) bool {
	return slices.ContainsFunc(h.Pieces, func(p Piece) bool { return slices.ContainsFunc(p.Claim.Subjects, subject.Is) })
}

// Blobs returns those of the manifest's blobs that are evidence, and its config if that is harmless.
func (h *Holder) Blobs() (blobs []ocispec.Descriptor) {
	if h.Config {
		blobs = append(blobs, *h.Manifest.Config)
	}
	for _, piece := range h.Pieces {
		blobs = append(blobs, piece.Layer)
	}
	return blobs
}

// reading bounds the memory that evidence takes while it is parsed.
var reading = semaphore.NewWeighted(signatures.MaxAttestationSize)

// Read fetches and parses m's layers. An error means that one of them could not be fetched.
func (formats Formats) Read(ctx context.Context, source signatures.Source, repository string, m *signatures.Manifest) (*Holder, error) {
	h := &Holder{Manifest: m}
	if !formats.Resembles(m) {
		return h, nil
	}
	layers := m.Layers[:min(len(m.Layers), signatures.MaxSignatures)]
	pieces := make([]*Piece, len(layers))
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(8)
	fetch := func(blob ocispec.Descriptor, use func([]byte)) {
		group.Go(func() error {
			if err := reading.Acquire(ctx, max(blob.Size, 0)); err != nil {
				return err
			}
			defer reading.Release(max(blob.Size, 0))
			data, err := source.Blob(ctx, repository, blob)
			if err == nil {
				use(data)
			}
			return ignoreDefinite(err)
		})
	}
	if m.Config != nil && m.Config.Size <= 64<<10 {
		fetch(*m.Config, func(data []byte) { h.Config = harmless(data, m.Layers) })
	}
	for i, layer := range layers {
		if formats.of(layer) != nil {
			fetch(layer, func(data []byte) {
				if claim, err := formats.Parse(layer, data); err == nil {
					pieces[i] = &Piece{layer, claim}
				}
			})
		}
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	for _, piece := range pieces {
		if piece != nil {
			h.Pieces = append(h.Pieces, *piece)
		}
	}
	h.Pure = len(h.Pieces) == len(m.Layers) && (h.Config || m.Config == nil)
	return h, nil
}

func ignoreDefinite(err error) error {
	if errors.Is(err, signatures.ErrNotFound) || errors.Is(err, signatures.ErrUnusable) {
		return nil
	}
	return err
}

// harmless reports whether a config is empty, or lists the manifest's own layers and nothing to run. A
// config with other diff_ids would let a client build an image out of layers that it already has.
func harmless(data []byte, layers []ocispec.Descriptor) bool {
	var config struct {
		Architecture, OS string
		Created          time.Time
		History          []struct{ Created time.Time }
		Config           struct{}
		RootFS           struct {
			Type    string
			DiffIDs []digest.Digest `json:"diff_ids"`
		}
	}
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.DisallowUnknownFields()
	if len(data) > 0 && (!json.Valid(data) || decoder.Decode(&config) != nil) {
		return false
	}
	return !slices.ContainsFunc(config.RootFS.DiffIDs, func(id digest.Digest) bool {
		return !slices.ContainsFunc(layers, func(layer ocispec.Descriptor) bool { return layer.Digest == id })
	})
}
