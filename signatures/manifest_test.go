package signatures_test

import (
	"bytes"
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sealgate/sealgate/signatures"
	"github.com/sealgate/sealgate/signatures/internal/sigtest"
)

const (
	dockerList = "application/vnd.docker.distribution.manifest.list.v2+json"
	artifact   = "application/vnd.oci.artifact.manifest.v1+json"
)

var goodManifests = []struct {
	name, raw, mediaType, artifactType string
	children, blobs                    int
}{
	{"manifest with no mediaType", `{"schemaVersion":2,"config":{"mediaType":"c"},"layers":[{},{}]}`, ocispec.MediaTypeImageManifest, "c", 0, 3},
	{"artifactType wins", `{"schemaVersion":2,"artifactType":"a","config":{"mediaType":"c"},"layers":null}`, ocispec.MediaTypeImageManifest, "a", 0, 1},
	{"index with no mediaType", `{"schemaVersion":2,"manifests":[{}],"subject":null}`, ocispec.MediaTypeImageIndex, "", 1, 0},
	{"empty index", `{"schemaVersion":2,"manifests":[]}`, ocispec.MediaTypeImageIndex, "", 0, 0},
	{"index that lists a blob", `{"schemaVersion":2,"mediaType":"` + dockerList + `","manifests":[{"mediaType":"` + dockerList + `"},{"mediaType":"layer"}]}`, dockerList, "", 1, 1},
	{"draft artifact", `{"mediaType":"` + artifact + `","artifactType":"a","blobs":[{}]}`, artifact, "a", 0, 1},
	{"annotations keep their case", `{"schemaVersion":2,"annotations":{"a":"1","A":"2"}}`, ocispec.MediaTypeImageManifest, "", 0, 0},
}

func TestParseManifest(t *testing.T) {
	for _, c := range goodManifests {
		t.Run(c.name, func(t *testing.T) {
			m, err := signatures.ParseManifest([]byte(c.raw), digest.SHA256)
			sigtest.ExpectError(t, err, "")
			if m.MediaType != c.mediaType || m.Type() != c.artifactType || len(m.Children()) != c.children || len(m.Blobs()) != c.blobs {
				t.Errorf("got a %s of type %q with children %v and blobs %v", m.MediaType, m.Type(), m.Children(), m.Blobs())
			}
		})
	}
}

func TestParseManifestRefuses(t *testing.T) {
	for _, c := range []struct{ raw, want string }{
		{`<html>`, "not a manifest"},
		{`{"schemaVersion":2}{}`, "not a manifest"},
		{`null`, "schemaVersion 0"},
		{`{"schemaVersion":1,"fsLayers":[]}`, "schema 1"},
		{`{"schemaVersion":3}`, "schemaVersion 3"},
		{`{"schemaVersion":2,"mediaType":"text/plain"}`, "not supported"},
		{`{"schemaVersion":2,"manifests":[{}],"layers":[{}]}`, "both"},
		{`{"schemaVersion":2,"manifests":[],"config":{}}`, "both"},
		{`{"schemaVersion":2,"mediaType":"` + ocispec.MediaTypeImageManifest + `","manifests":[{}]}`, "both"},
		{`{"schemaVersion":2,"manifests":[{}],"manifests":[]}`, "ambiguous"},
		{`{"schemaVersion":2,"manifests":[{}],"Manifests":[]}`, "ambiguous"},
		{`{"schemaVersion":2,"layers":[{}],"layerſ":[]}`, "ambiguous"},
		{`{"schemaVersion":2,"manifests":[{"digest":"a","DIGEST":"b"}]}`, "ambiguous"},
		{`{"schemaVersion":2,"config":{"digest":"a","digest":"b"}}`, "ambiguous"},
	} {
		_, err := signatures.ParseManifest([]byte(c.raw), digest.SHA256)
		if !errors.Is(err, signatures.ErrUnusable) || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s: got %v, want %q", c.raw, err, c.want)
		}
	}
}

func TestManifestSizeLimit(t *testing.T) {
	raw := []byte(`{"schemaVersion":2}`)
	raw = append(raw, bytes.Repeat([]byte(" "), signatures.MaxManifestSize-len(raw))...)
	_, err := signatures.ParseManifest(raw, digest.SHA256)
	sigtest.ExpectError(t, err, "")
	_, err = signatures.ParseManifest(append(raw, ' '), digest.SHA256)
	sigtest.ExpectError(t, err, "limit of 4 MiB")
}

func TestManifestIs(t *testing.T) {
	m := sigtest.NewImage("app").Manifest
	for d, want := range map[digest.Digest]bool{
		m.Digest: true, digest.SHA512.FromBytes(m.Raw): true,
		digest.FromString("other"): false, digest.SHA512.FromString("other"): false,
		digest.Digest("sha256:" + strings.ToUpper(m.Digest.Encoded())): false, "md5:00": false, "": false,
	} {
		if m.Is(d) != want {
			t.Errorf("Is(%q) is not %v", d, want)
		}
	}
}

func FuzzParseManifest(f *testing.F) {
	for _, c := range goodManifests {
		f.Add([]byte(c.raw))
	}
	f.Fuzz(func(t *testing.T, raw []byte) {
		m, err := signatures.ParseManifest(raw, digest.SHA256)
		switch {
		case err != nil:
			if !errors.Is(err, signatures.ErrUnusable) {
				t.Fatalf("%v would be taken for an outage", err)
			}
		case m.Digest != digest.FromBytes(raw) || !slices.Equal(m.Raw, raw):
			t.Fatal("the bytes changed")
		case m.IsIndex() && len(m.Layers) > 0, !m.IsIndex() && len(m.Children()) > 0:
			t.Fatal("both a manifest and an index")
		}
	})
}
