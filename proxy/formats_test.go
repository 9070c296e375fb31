package proxy_test

import (
	"archive/tar"
	"crypto"
	"errors"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"testing"

	ocispec "github.com/opencontainers/image-spec/specs-go/v1"
	"github.com/sigstore/sigstore/pkg/cryptoutils"

	"github.com/sealgate/sealgate/e2e/testkit"
	"github.com/sealgate/sealgate/proxy"
	"github.com/sealgate/sealgate/signatures"
	"github.com/sealgate/sealgate/signatures/cosign"
	"github.com/sealgate/sealgate/trust"
)

// The files in testdata/v1 were written in version 1 of the formats, and must open in every later
// release. Never write them again; add a folder for a new version.
//
// archive.tar has team/app:carried. cache.tar is a cache folder with that imported, and team/app:pulled
// cached. Each is an index of one image, with a .sig tag on the index and a bundle on the child.

func (r *rig) trustFrozenKey() {
	key := testkit.Must(cryptoutils.UnmarshalPEMToPublicKey(testkit.Must(os.ReadFile("testdata/v1/cosign.pub"))))
	r.rules(ruleRequiring(testkit.Must(cosign.New(cosign.Options{Keys: []crypto.PublicKey{key}}))))
}

func (r *rig) servesWhole(tag string) {
	r.Helper()
	var index, referrers ocispec.Index
	var child ocispec.Manifest
	r.tag(tag).decode(&index)
	r.tag(index.Manifests[0].Digest.String()).decode(&child)
	r.blob(child.Layers[0]).serves(child.Layers[0].Digest)
	r.get("referrers/"+index.Manifests[0].Digest.String()).is(http.StatusOK, testkit.BundleType).decode(&referrers)
}

func TestVersion1ArchiveStillImports(t *testing.T) {
	r := newRig(t)
	r.goInside()
	r.trustFrozenKey()
	r.imports("testdata/v1/archive.tar")
	r.servesWhole("carried")
}

func TestVersion1CacheFolderStillServes(t *testing.T) {
	r := newRig(t)
	r.options.Upstreams[0].Offline, r.options.Cache = true, proxy.Cache{Dir: t.TempDir()}
	packed := testkit.Must(os.Open("testdata/v1/cache.tar"))
	defer packed.Close()
	for entries := tar.NewReader(packed); ; {
		header, err := entries.Next()
		if errors.Is(err, io.EOF) {
			break
		}
		name := filepath.Join(r.options.Cache.Dir, header.Name)
		testkit.Check(errors.Join(os.MkdirAll(filepath.Dir(name), 0o700), os.WriteFile(name, testkit.Must(io.ReadAll(entries)), 0o600)))
	}
	r.restart()
	r.trustFrozenKey()
	r.servesWhole("carried")
	r.servesWhole("pulled")
	if removed, _, err := r.proxy.Load().RemoveImported(t.Context(), rigApp); len(removed) != 1 {
		t.Errorf("removed %v: %v", removed, err)
	}
}

func FuzzImport(f *testing.F) {
	f.Add(testkit.Must(os.ReadFile("testdata/v1/archive.tar")))
	stranger := ruleRequiring(testkit.Must(cosign.New(cosign.Options{Keys: []crypto.PublicKey{testkit.NewCosignKey().Public()}})))
	dir := f.TempDir()
	p := testkit.Must(proxy.New(proxy.Options{
		Upstreams: []proxy.Upstream{{Name: rigHost, Offline: true}}, Policy: testkit.Must(trust.NewPolicy(stranger)),
		Formats: []signatures.Format{cosign.Format()}, Cache: proxy.Cache{Dir: dir},
	}))
	defer p.Close()
	f.Fuzz(func(t *testing.T, archive []byte) {
		testkit.Check(os.WriteFile(filepath.Join(dir, "a.tar"), archive, 0o600))
		for _, name := range []string{"", rigApp} {
			if summary, _ := p.Import(t.Context(), proxy.ImportOptions{Input: filepath.Join(dir, "a.tar"), Name: name}); summary.Images > 0 {
				t.Fatal("an image that the signer never signed was imported")
			}
		}
	})
}
