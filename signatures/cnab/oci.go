package cnab

import (
	"context"
	"errors"
	"fmt"
	"slices"

	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sealgate/sealgate/signatures"
	"github.com/sealgate/sealgate/signatures/internal/search"
)

// pushedAs returns the bundles of which the image is the index that cnab-to-oci pushes: one entry holds
// the bundle.json as its config blob, and the bundle lists all the others.
func (s *shelf) pushedAs(ctx context.Context, look *search.Search) []*bundle {
	const location = "the index's bundle.json"
	entries, repository := look.Image.Manifest.Entries, look.Image.Repository
	at := slices.IndexFunc(entries, func(e ocispec.Descriptor) bool { return e.Annotations["io.cnab.manifest.type"] == "config" })
	if at < 0 {
		return nil
	}
	reject := func(why error) []*bundle {
		look.Report(signatures.Reject(location, why))
		return nil
	}
	if err := entries[at].Digest.Validate(); err != nil {
		return reject(err)
	}
	holder, err := look.Source.Manifest(ctx, repository, entries[at].Digest.String())
	if err != nil {
		look.Report(signatures.FetchFailed(location, err))
		return nil
	}
	// The index will admit the holder, so it may carry nothing else. For registries that insist on a
	// layer, cnab-to-oci repeats the config as one.
	if holder.Config == nil || slices.ContainsFunc(holder.Layers, func(l ocispec.Descriptor) bool { return l.Digest != holder.Config.Digest }) {
		return reject(errors.New("its manifest lists more than the bundle.json"))
	}
	text, ok := look.Blob(ctx, location, repository, *holder.Config, signatures.MaxManifestSize)
	if !ok {
		return nil
	}
	canonical, err := canonicalDigest(text)
	if err != nil {
		return reject(err)
	}
	equal := slices.DeleteFunc(slices.Clone(s.bundles), func(b *bundle) bool { return b.canonical != canonical })
	if len(equal) == 0 {
		return reject(errors.New("it equals no verified bundle"))
	}
	for i, entry := range entries {
		if i != at && !slices.Contains(equal[0].images, entry.Digest) {
			return reject(fmt.Errorf("the index has the entry %.80s, which bundle %s does not list", entry.Digest, equal[0]))
		}
	}
	return equal
}
