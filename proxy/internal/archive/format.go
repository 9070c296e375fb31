package archive

import (
	"encoding/json"
	"path"
	"slices"
	"strings"

	"github.com/opencontainers/go-digest"
	"github.com/opencontainers/image-spec/specs-go"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sealgate/sealgate/proxy/internal/evidence"
	"github.com/sealgate/sealgate/signatures"
)

// FormatVersion is the version of everything in this file. docs/air-gap.md describes it.
const FormatVersion = 1

const (
	contentsFile         = "sealgate.json"
	repositoryAnnotation = "io.sealgate.repository"
	containerdAnnotation = "io.containerd.image.name"
	detachedArtifactType = "application/vnd.sealgate.detached-signatures.v1"
)

// contents is sealgate.json, which other tools ignore.
type contents struct {
	Version int     `json:"version"`
	Images  []Entry `json:"images"`
	Base    *base   `json:"base,omitempty"`
}

// Entry names an image in an archive.
type Entry struct {
	Repository string          `json:"repository"`
	Tag        string          `json:"tag,omitempty"`
	Digest     digest.Digest   `json:"digest"`
	Omitted    []digest.Digest `json:"omitted,omitempty"` // children whose blobs were left out on purpose
	// Evidence is the blobs of its signatures, so that one which is lost on the way is missed.
	Evidence []digest.Digest `json:"evidence,omitempty"`
}

// base is the earlier archive that this one builds on.
type base struct {
	Name  string          `json:"name"`
	Index digest.Digest   `json:"index"` // of its index.json
	Blobs []digest.Digest `json:"blobs"` // that it, or its own base, supplies
}

func blobPath(d digest.Digest) string {
	return path.Join(ocispec.ImageBlobsDir, d.Algorithm().String(), d.Encoded())
}

// Plan is an archive that is ready to be written.
type Plan struct {
	Items    []Item // by digest
	Left     int    // blobs left out because the base has them
	contents contents
	index    ocispec.Index
}

// NewPlan lays out parcels. Since, which may be nil, is an earlier archive whose blobs are left out;
// manifests and evidence always travel. The plan depends only
// on the set of parcels, not on their order.
func NewPlan(parcels []*Parcel, since *Reader) (*Plan, error) {
	p := &Plan{
		contents: contents{Version: FormatVersion, Images: []Entry{}},
		index:    ocispec.Index{Versioned: specs.Versioned{SchemaVersion: 2}, MediaType: ocispec.MediaTypeImageIndex, Manifests: []ocispec.Descriptor{}},
	}
	parcels = slices.SortedFunc(slices.Values(parcels), func(a, b *Parcel) int { return strings.Compare(a.String(), b.String()) })
	parcels = slices.CompactFunc(parcels, func(a, b *Parcel) bool { return a.String() == b.String() })
	listed, isEvidence := map[string]bool{}, map[digest.Digest]bool{}
	list := func(repository, name string, descriptor ocispec.Descriptor) {
		if key := repository + " " + name + " " + descriptor.Digest.String(); !listed[key] {
			listed[key] = true
			descriptor.Annotations = map[string]string{repositoryAnnotation: repository}
			if name != "" {
				descriptor.Annotations[ocispec.AnnotationRefName], descriptor.Annotations[containerdAnnotation] = name, name
			}
			p.index.Manifests = append(p.index.Manifests, descriptor)
		}
	}
	for _, parcel := range parcels {
		name := parcel.String()
		if parcel.Tag != "" {
			name = parcel.Repository + ":" + parcel.Tag
		}
		list(parcel.Repository, name, parcel.Manifest.Descriptor())
		entry := Entry{Repository: parcel.Repository, Tag: parcel.Tag, Digest: parcel.Manifest.Digest, Omitted: parcel.Omitted}
		p.Items = append(p.Items, parcel.Items()...)
		for _, c := range parcel.Evidence {
			for _, tagged := range c.Tagged {
				list(c.Repository, c.Repository+":"+tagged.Tag, tagged.Manifest.Descriptor())
			}
			for _, h := range c.Referrers {
				list(c.Repository, "", evidence.Describe(h.Manifest))
			}
			for _, h := range c.Holders() {
				for _, blob := range h.Blobs() {
					isEvidence[blob.Digest], entry.Evidence = true, append(entry.Evidence, blob.Digest)
				}
			}
			if len(c.Detached) > 0 {
				wrapper, err := wrapDetached(c)
				if err != nil {
					return nil, err
				}
				list(c.Repository, "", wrapper.Descriptor)
				p.Items = append(p.Items, wrapper, inline(ocispec.MediaTypeEmptyJSON, ocispec.DescriptorEmptyJSON.Data))
			}
		}
		slices.Sort(entry.Evidence)
		entry.Evidence = slices.Compact(entry.Evidence)
		p.contents.Images = append(p.contents.Images, entry)
	}
	p.Items = Distinct(p.Items)
	if since != nil {
		p.leaveOut(since, isEvidence)
	}
	return p, nil
}

func (p *Plan) leaveOut(since *Reader, isEvidence map[digest.Digest]bool) {
	b := &base{Name: since.name, Index: since.indexDigest, Blobs: []digest.Digest{}}
	p.Items = slices.DeleteFunc(p.Items, func(item Item) bool {
		carried := item.Data == nil && !isEvidence[item.Digest] && since.carried(item.Digest)
		if carried {
			b.Blobs = append(b.Blobs, item.Digest)
		}
		return carried
	})
	p.contents.Base, p.Left = b, len(b.Blobs)
}

// wrapDetached makes a manifest for detached signatures, which have no place in a layout otherwise.
func wrapDetached(c *evidence.Collection) (Item, error) {
	subject, config := c.Subject.Descriptor(), ocispec.DescriptorEmptyJSON
	wrapper := ocispec.Manifest{
		Versioned: specs.Versioned{SchemaVersion: 2}, MediaType: ocispec.MediaTypeImageManifest,
		ArtifactType: detachedArtifactType, Config: config, Subject: &subject,
	}
	for _, detached := range c.Detached {
		wrapper.Layers = append(wrapper.Layers, inline(signatures.MediaTypeDetached, detached.Content).Descriptor)
	}
	data, err := json.Marshal(wrapper)
	item := inline(wrapper.MediaType, data)
	item.ArtifactType = detachedArtifactType
	return item, err
}
