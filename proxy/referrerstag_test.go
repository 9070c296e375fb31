package proxy_test

import (
	"net/http"
	"strings"
	"testing"

	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sealgate/sealgate/e2e/testkit"
)

func (r *rig) referrersTag(subject testkit.Image) reply {
	return r.tag(strings.Replace(subject.Digest.String(), ":", "-", 1))
}

func TestDockersQuestionAboutAnAttestationEndsNoPull(t *testing.T) {
	r := newRig(t)
	image := r.repo.PushImage("")
	entry := r.repo.PushBuildKitEntry(image, r.repo.PlainStatement(image, "https://slsa.dev/provenance/v1"))
	index := r.repo.PushIndex("v1", image, entry)
	r.key.Sign(r.repo, index)
	r.tag("v1").serves(index.Digest)
	r.manifest(image).serves(image.Digest)
	r.manifest(entry).serves(entry.Digest)

	r.registry.SetFault(testkit.Fail("", http.StatusServiceUnavailable))
	r.referrersTag(entry).is(http.StatusNotFound).warns("could not list")
	r.listsReferrers(entry, "")
	r.referrersTag(image).is(http.StatusServiceUnavailable) // whose signatures may be what the client is after
}

func TestTheReferrersTagListsWhatTheRouteDoes(t *testing.T) {
	r := newRig(t)
	image, refused := r.repo.PushImage("v1"), r.repo.PushImage("v2")
	bundle := r.key.SignBundle(r.repo, image)
	testkit.NewCosignKey().SignBundle(r.repo, refused)
	r.registry.SetFault(func(w http.ResponseWriter, request *http.Request, next http.Handler) {
		switch path := request.URL.Path; {
		case strings.Contains(path, "/manifests/sha256-"):
			http.NotFound(w, request)
		case strings.Contains(path, "/referrers/"): // a registry that has the API, and so no such tags
			request.URL.Path = strings.Replace(path, "/referrers/sha256:", "/manifests/sha256-", 1)
			request.Header.Set("Accept", ocispec.MediaTypeImageIndex)
			next.ServeHTTP(w, request)
		default:
			next.ServeHTTP(w, request)
		}
	})
	var index ocispec.Index
	r.referrersTag(image).is(http.StatusOK).decode(&index)
	if len(index.Manifests) != 1 || index.Manifests[0].Digest != bundle.Digest {
		t.Errorf("got %v", index.Manifests)
	}
	r.referrersTag(refused).is(http.StatusNotFound)
}
