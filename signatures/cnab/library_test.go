package cnab

import (
	"net/http"
	"net/http/httptest"
	"sync"
	"testing"
	"time"

	"github.com/sealgate/sealgate/e2e/testkit"
	"github.com/sealgate/sealgate/signatures"
	"github.com/sealgate/sealgate/signatures/internal/sigtest"
)

func TestURLs(t *testing.T) {
	var site sync.Map // by path: the content, or a status
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		answer, _ := site.Load(r.URL.Path)
		if content, ok := answer.([]byte); ok {
			_, _ = w.Write(content)
		} else {
			w.WriteHeader(answer.(int))
		}
	}))
	defer server.Close()
	qa := testkit.NewPGPKey("qa")
	file, none, attestation := packager.ClearSign(petstore), packager.ClearSign([]byte(`[]`)), attest(qa, 0, []byte(string(petstore)+"\n"))
	site.Store("/a.cnab.qa.asc", attestation)
	site.Store("/list", none)
	options := Options{
		Bundles: []Document{{Name: server.URL + "/a.cnab"}}, Retractions: []Document{{Name: server.URL + "/list"}},
		Attestations: []Attestation{{Name: "qa", Keyrings: [][]byte{qa.Armored()}}},
	}
	sigtest.Expect(t, verify(options), "unavailable: offline")

	options.Client = server.Client()
	eager := newVerifier(options)
	for _, step := range []struct {
		path   string
		answer any
		want   string
	}{
		{"/a.cnab", 503, "unavailable"},
		{"/a.cnab", file, "verified"},
		{"/a.cnab", 503, "verified"}, // the last good copy stands in
		{"/a.cnab", 404, "absent: not found"},
		{"/a.cnab", 503, "unavailable"},
		{"/a.cnab", make([]byte, signatures.MaxManifestSize+1), "absent: limit of 4 MiB"},
		{"/a.cnab", file, "verified"},
		{"/a.cnab.qa.asc", 404, "rejected: lacks the attestation"},
		{"/a.cnab.qa.asc", attestation, "verified"},
		{"/list", 503, "unavailable: admits nothing"}, // an old list never does
		{"/list", 404, "rejected: admits nothing"},
		{"/list", packager.ClearSign([]byte(`[{"bundle":"petstore"}]`)), "rejected: is retracted"},
		{"/list", none, "verified"},
	} {
		site.Store(step.path, step.answer)
		sigtest.Expect(t, sigtest.Verify(eager, sigtest.NewSource(), image), step.want)
	}

	options.Refresh = 10 * time.Minute
	patient := newVerifier(options)
	sigtest.Expect(t, sigtest.Verify(patient, sigtest.NewSource(), image), "verified")
	site.Store("/list", 404)
	if f := sigtest.Expect(t, sigtest.Verify(patient, sigtest.NewSource(), image), "verified"); time.Until(f.Expires) > options.Refresh {
		t.Errorf("the verdict outlives the copy of the list: %v", f.Expires)
	}
}
