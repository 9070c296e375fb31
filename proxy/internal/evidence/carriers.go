package evidence

import (
	"slices"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sealgate/sealgate/signatures"
)

const statementMediaType = "application/vnd.in-toto+json"

// IsPlainStatement reports whether a layer is labelled as an in-toto statement with no envelope.
func IsPlainStatement(layer ocispec.Descriptor) bool { return layer.MediaType == statementMediaType }

// IsCarrier reports whether a manifest has a plain statement. Only a signature on that manifest makes it
// an attestation.
func IsCarrier(m *signatures.Manifest) bool { return slices.ContainsFunc(m.Layers, IsPlainStatement) }

// CarriersIn returns the entries of an index that may have statements about one of its other entries, as a
// list of referrers would describe them. Their labels say only where to look.
func CarriersIn(index *signatures.Manifest, subject digest.Digest) (carriers []ocispec.Descriptor) {
	entries := index.Children()
	if !slices.ContainsFunc(entries, func(entry ocispec.Descriptor) bool { return entry.Digest == subject }) {
		return nil
	}
	for _, entry := range entries {
		if entry.Digest != subject && mayBeAbout(entry, subject) {
			carriers = append(carriers, ocispec.Descriptor{
				MediaType: entry.MediaType, Digest: entry.Digest, Size: entry.Size, ArtifactType: statementMediaType,
			})
		}
	}
	return carriers
}

func mayBeAbout(entry ocispec.Descriptor, subject digest.Digest) bool {
	if named, isLabelled := entry.Annotations["vnd.docker.reference.digest"]; isLabelled {
		return named == subject.String()
	}
	return entry.Platform == nil || entry.Platform.OS == "unknown"
}

// HasOnlyStatements reports whether a manifest holds nothing but plain in-toto statements, as BuildKit writes them.
func HasOnlyStatements(m *signatures.Manifest) bool {
	isOther := func(layer ocispec.Descriptor) bool { return !IsPlainStatement(layer) }
	return len(m.Layers) > 0 && !slices.ContainsFunc(m.Layers, isOther)
}
