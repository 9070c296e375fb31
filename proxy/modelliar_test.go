package proxy_test

import (
	"net/http"
	"net/url"
	"path"

	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sealgate/sealgate/e2e/testkit"
	"github.com/sealgate/sealgate/proxy"
)

const (
	liarHost = "liar.example.com"
	// The path is that of the private repository, so that only the host tells the two apart.
	liarRoute = "/v2/" + liarHost + "/team/app/"
)

// liar is a public registry whose signed decoys list the model's private manifests and layers. It answers HEAD
// for those as if it had them, and never sends their bytes.
type liar struct {
	*model
	registry *testkit.Registry
	decoys   []testkit.Image
}

func newLiar(m *model) *liar {
	l := &liar{model: m, registry: testkit.NewRegistry(m.TempDir())}
	m.Cleanup(l.registry.Close)
	repo, claimed := l.registry.Repository("team/app"), map[string]bool{}

	// The registry behind the fault has real copies, so its answers to HEAD are right in every header.
	var blobs []ocispec.Descriptor
	var manifests []testkit.Image
	repo.PushBlob(ocispec.MediaTypeEmptyJSON, []byte("{}"))
	for _, n := range m.nodes {
		if len(n.children) == 0 {
			repo.PushBlob(n.Config.MediaType, m.outside.content(n.Config))
			blobs = append(blobs, repo.PushBlob(n.Layer.MediaType, m.outside.content(n.Layer)))
		}
		manifests = append(manifests, repo.PushRaw(n.tag, n.MediaType, n.Raw))
		blobs = append(blobs, repo.PushBlob(ocispec.MediaTypeImageLayerGzip, n.Raw))
		claimed[n.tag], claimed[n.Digest.String()], claimed[n.Layer.Digest.String()] = true, true, true
	}
	l.decoys = []testkit.Image{repo.PushManifest("", ocispec.Manifest{Layers: blobs}), repo.PushIndex("", manifests...)}
	for _, decoy := range l.decoys {
		for _, key := range m.keys {
			key.Sign(repo, decoy)
		}
	}

	excuse := pick(m, []int{http.StatusNotFound, http.StatusForbidden, http.StatusProxyAuthRequired})
	m.note("the liar answers GET with %d", excuse)
	l.registry.SetFault(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if r.Method == http.MethodGet && claimed[path.Base(r.URL.Path)] {
			w.WriteHeader(excuse)
		} else {
			next.ServeHTTP(w, r)
		}
	})
	return l
}

func (l *liar) upstream() proxy.Upstream {
	return proxy.Upstream{Name: liarHost, URL: testkit.Must(url.Parse(l.registry.URL)), FromClient: true}
}

// expectNothingOf asks for a node's bytes in every way that the decoys open.
func (l *liar) expectNothingOf(n *node, a *account) {
	for _, decoy := range l.decoys {
		l.outside.get(liarRoute+"manifests/"+decoy.Digest.String(), a.header...).serves(decoy.Digest)
	}
	questions := []question{forTag(n), forDigest(n), {path: "blobs/" + n.Digest.String(), name: n.tag + " as a blob"}}
	if len(n.children) == 0 {
		questions = append(questions, forLayer(n))
	}
	looksFirst := l.oneIn(2)
	for _, q := range questions {
		if looksFirst { // whatever this is told, it must earn the liar nothing
			l.outside.do(http.MethodHead, liarRoute+q.path, a.header...)
		}
		got := l.outside.get(liarRoute+q.path, a.header...)
		l.note("%s's request to the liar for %s, after a HEAD (%t): %d", a.name, q.name, looksFirst, got.status)
		if got.status == http.StatusOK {
			l.Errorf("%s gets %s through an upstream that never sent it", a.name, q.name)
		}
	}
}
