package cnab

import (
	"bytes"
	"fmt"
	"io"
	"testing"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sealgate/sealgate/e2e/testkit"
	"github.com/sealgate/sealgate/signatures"
	"github.com/sealgate/sealgate/signatures/internal/sigtest"
)

func TestPushedBundle(t *testing.T) {
	const configType = "application/vnd.cnab.config.v1+json"
	pushed := fmt.Appendf(nil, `{"invocationImages":[{"digest":%q,"imageType":"docker"}],"name":"petstore","version":"2.3.1"}`, image.Manifest.Digest)
	role := func(m *signatures.Manifest, name string) ocispec.Descriptor {
		entry := m.Descriptor()
		entry.Annotations = map[string]string{"io.cnab.manifest.type": name}
		return entry
	}
	for _, c := range []struct {
		name          string
		config, layer []byte
		extra         string // the role of one more entry
		failure       error
		retractions   []Document
		want          string
	}{
		{name: "as pushed", config: pushed, want: "verified"},
		{name: "config repeated as a layer", config: pushed, layer: pushed, want: "verified"},
		{name: "another layer", config: pushed, layer: []byte("program"), want: "rejected: more than the bundle.json"},
		{name: "another bundle.json", config: bytes.Replace(pushed, []byte(`"name"`), []byte(`"actions":{},"name"`), 1), want: "rejected: equals no verified bundle"},
		{name: "a repeated member", config: bytes.Replace(pushed, []byte(`"name"`), []byte(`"name":"x","name"`), 1), want: "rejected"},
		{name: "an unlisted entry", config: pushed, extra: "component", want: "rejected: does not list"},
		{name: "a second config", config: pushed, extra: "config", want: "rejected: does not list"},
		{name: "retracted", config: pushed, retractions: files(packager.ClearSign([]byte(`[{"bundle":"petstore"}]`))), want: "rejected: is retracted"},
		{name: "outage", config: pushed, failure: io.EOF, want: "unavailable"},
	} {
		t.Run(c.name, func(t *testing.T) {
			source := sigtest.NewSource()
			holder := ocispec.Manifest{Config: source.AddBlob(configType, c.config)}
			source.Errors[holder.Config.Digest.String()] = c.failure
			if c.layer != nil {
				holder.Layers = append(holder.Layers, source.AddBlob(configType, c.layer))
			}
			entries := []ocispec.Descriptor{role(source.AddManifest("", holder), "config"), role(image.Manifest, "invocation")}
			if c.extra != "" {
				entries = append(entries, role(sigtest.NewImage("other").Manifest, c.extra))
			}
			index := image
			index.Manifest = testkit.Must(signatures.ParseManifest(testkit.JSON(map[string]any{"schemaVersion": 2, "manifests": entries}), digest.SHA256))
			v := newVerifier(Options{Bundles: files(packager.ClearSign(petstore)), Retractions: c.retractions})
			sigtest.Expect(t, sigtest.Verify(v, source, index), c.want)
		})
	}
}
