package testkit

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"context"
	"crypto/rand"
	_ "crypto/sha512" // for go-digest
	"encoding/json"
	"fmt"
	"runtime"
	"slices"

	"github.com/opencontainers/go-digest"
	"github.com/opencontainers/image-spec/specs-go"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"
	"oras.land/oras-go/v2/content"
	"oras.land/oras-go/v2/registry/remote"
)

// Repository pushes to one repository of a [Registry].
type Repository struct {
	*remote.Repository
	Path     string
	registry *Registry
}

// Repository returns the repository at path.
func (r *Registry) Repository(path string) *Repository {
	repository := Must(remote.NewRepository(r.direct.Listener.Addr().String() + "/" + path))
	repository.PlainHTTP, repository.SkipReferrersGC = true, true
	return &Repository{repository, path, r}
}

// Image is a manifest or index that was pushed.
type Image struct {
	ocispec.Descriptor
	Raw      []byte
	Config   ocispec.Descriptor
	Layer    ocispec.Descriptor // the first
	Children []Image
}

// JSON marshals a value.
func JSON[T any](value T) []byte { return Must(json.Marshal(value)) }

// Random returns n random bytes.
func Random(n int) []byte {
	data := make([]byte, n)
	Must(rand.Read(data))
	return data
}

// PushBlob pushes a blob.
func (r *Repository) PushBlob(mediaType string, data []byte) ocispec.Descriptor {
	blob := content.NewDescriptorFromBytes(mediaType, data)
	Check(r.Blobs().Push(context.Background(), blob, bytes.NewReader(data)))
	return blob
}

// PushRaw pushes a manifest's exact bytes, under a tag unless that is "".
func (r *Repository) PushRaw(tag, mediaType string, raw []byte) Image {
	image := Image{Descriptor: content.NewDescriptorFromBytes(mediaType, raw), Raw: raw}
	if tag == "" {
		tag = image.Digest.String()
	}
	Check(r.PushReference(context.Background(), image.Descriptor, bytes.NewReader(raw), tag))
	return image
}

// PushManifest pushes a manifest. One with no config gets the empty one.
func (r *Repository) PushManifest(tag string, m ocispec.Manifest) Image {
	m.Versioned, m.MediaType = specs.Versioned{SchemaVersion: 2}, ocispec.MediaTypeImageManifest
	if m.Config.Digest == "" {
		m.Config = r.PushBlob(ocispec.MediaTypeEmptyJSON, []byte("{}"))
	}
	image := r.PushRaw(tag, m.MediaType, JSON(m))
	if image.Config = m.Config; len(m.Layers) > 0 {
		image.Layer = m.Layers[0]
	}
	return image
}

// PushImage pushes a new small image for this machine's architecture, which real clients can unpack.
func (r *Repository) PushImage(tag string) Image { return r.PushSized(tag, runtime.GOARCH, 64) }

// PushSized pushes a new image whose one layer holds a file of size random bytes.
func (r *Repository) PushSized(tag, architecture string, size int) Image {
	var files, packed bytes.Buffer
	archive := tar.NewWriter(&files)
	Check(archive.WriteHeader(&tar.Header{Name: "data", Mode: 0o644, Size: int64(size)}))
	Must(archive.Write(Random(size)))
	Check(archive.Close())
	zip := Must(gzip.NewWriterLevel(&packed, gzip.NoCompression))
	Must(zip.Write(files.Bytes()))
	Check(zip.Close())
	platform := ocispec.Platform{OS: "linux", Architecture: architecture}
	config := ocispec.Image{Platform: platform, RootFS: ocispec.RootFS{Type: "layers", DiffIDs: []digest.Digest{digest.FromBytes(files.Bytes())}}}
	image := r.PushManifest(tag, ocispec.Manifest{
		Config: r.PushBlob(ocispec.MediaTypeImageConfig, JSON(config)),
		Layers: []ocispec.Descriptor{r.PushBlob(ocispec.MediaTypeImageLayerGzip, packed.Bytes())},
	})
	image.Platform = &platform
	return image
}

// PushIndex pushes an index of the children.
func (r *Repository) PushIndex(tag string, children ...Image) Image {
	index := ocispec.Index{Versioned: specs.Versioned{SchemaVersion: 2}, MediaType: ocispec.MediaTypeImageIndex, Manifests: []ocispec.Descriptor{}}
	for _, child := range children {
		index.Manifests = append(index.Manifests, child.Descriptor)
	}
	image := r.PushRaw(tag, index.MediaType, JSON(index))
	image.Children = children
	return image
}

// PushMultiPlatform pushes an index of two new images: this machine's, then one for s390x.
func (r *Repository) PushMultiPlatform(tag string) Image {
	return r.PushIndex(tag, r.PushImage(""), r.PushSized("", "s390x", 64))
}

// Subject returns the descriptor by which a signature names the image.
func (i Image) Subject() *ocispec.Descriptor {
	return &ocispec.Descriptor{MediaType: i.MediaType, Digest: i.Digest, Size: i.Size}
}

// Remove deletes a manifest and its tags.
func (r *Repository) Remove(image Image) { Check(r.Delete(context.Background(), image.Descriptor)) }

// AddLookaside appends a signature to an image's lookaside.
func (r *Repository) AddLookaside(image Image, signature []byte) {
	r.registry.mu.Lock()
	defer r.registry.mu.Unlock()
	for n := 1; ; n++ {
		name := fmt.Sprintf("/sigstore/%s@%s=%s/signature-%d", r.Path, image.Digest.Algorithm(), image.Digest.Encoded(), n)
		if r.registry.lookaside[name] == nil {
			r.registry.lookaside[name] = slices.Clone(signature)
			return
		}
	}
}
