package evidence

import (
	"archive/tar"
	"bytes"
	"encoding/json"
	"testing"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sealgate/sealgate/signatures"
)

var (
	ownLayer = ocispec.Descriptor{Digest: digest.FromString("signature")}
	configs  = map[string]bool{
		``: true, `{}`: true,
		`{"architecture":"","created":"0001-01-01T00:00:00Z","history":[{"created":"0001-01-01T00:00:00Z"}],"os":"","rootfs":{"type":"layers","diff_ids":["` + ownLayer.Digest.String() + `"]},"config":{}}`: true,

		`{"rootfs":{"diff_ids":["` + digest.FromString("base image").String() + `"]}}`: false,
		`{"config":{"Entrypoint":["sh"]}}`:                                             false,
		`{"config":{"Env":["A=1"]},"config":{}}`:                                       false,
		`{"name":"a Helm chart"}`:                                                      false,
		`{} {"config":{"Cmd":["sh"]}}`:                                                 false,
		`[]`:                                                                           false,
	}
)

func TestHarmless(t *testing.T) {
	for config, want := range configs {
		if harmless([]byte(config), []ocispec.Descriptor{ownLayer}) != want {
			t.Errorf("harmless(%s) is not %v", config, want)
		}
	}
}

func FuzzHarmlessConfigRunsNothing(f *testing.F) {
	for config := range configs {
		f.Add([]byte(config))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		var image ocispec.Image // as a client reads it
		if !harmless(data, []ocispec.Descriptor{ownLayer}) || json.Unmarshal(data, &image) != nil {
			return
		}
		if settings, _ := json.Marshal(image.Config); string(settings) != "{}" {
			t.Errorf("%s has the settings %s", data, settings)
		}
		for _, id := range image.RootFS.DiffIDs {
			if id != ownLayer.Digest {
				t.Errorf("%s names the layer %s", data, id)
			}
		}
	})
}

// credulous takes anything for evidence, but panics on empty input.
type credulous struct{ signatures.Format }

func (credulous) Limit(string) int64 { return 1 << 20 }

func (credulous) Read(_ ocispec.Descriptor, data []byte) (signatures.Claim, error) {
	return signatures.Claim{Key: string(data[0])}, nil
}

func TestParseRejectsArchivesAndSurvivesPanics(t *testing.T) {
	var archive bytes.Buffer
	if err := tar.NewWriter(&archive).WriteHeader(&tar.Header{Name: "{}"}); err != nil {
		t.Fatal(err)
	}
	for data, accepted := range map[string]bool{"{}": true, archive.String(): false, "": false} {
		if _, err := (Formats{credulous{}}).Parse(ownLayer, []byte(data)); (err == nil) != accepted {
			t.Errorf("%.20q: %v", data, err)
		}
	}
}
