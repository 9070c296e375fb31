package main

import (
	"fmt"
	"net/http"
	"time"

	"github.com/sealgate/sealgate/e2e/testkit"
)

func cold(b *bench) {
	s := b.sealgate("sealgate", b.registry.URL, "rules: [{images: ['*/notary'], require: pki}, {images: ['**'], require: release}]")
	b.registry.SetFault(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		time.Sleep(50 * time.Millisecond)
		next.ServeHTTP(w, r)
	})
	leaf := b.root.Issue("leaf")
	for _, form := range []struct {
		name string
		sign func(*testkit.Repository, testkit.Image) testkit.Image
		most float64
	}{
		{"sig", b.key.Sign, 3.5}, {"bundle", b.key.SignBundle, 4.5},
		{"notary", func(r *testkit.Repository, image testkit.Image) testkit.Image {
			return leaf.SignNotary(r, image, testkit.JWS)
		}, 4.5},
	} {
		repository := b.registry.Repository(form.name)
		var verdicts, trips []float64
		for i := range 15 {
			form.sign(repository, repository.PushImage(fmt.Sprint("v", i)))
			path := fmt.Sprintf("/v2/%s/manifests/v%d", form.name, i)
			trips, verdicts = append(trips, fetch(b.registry.URL+path).Seconds()), append(verdicts, fetch(s.url+path).Seconds())
		}
		target(fmt.Sprintf("cold %s verdict (%.0f ms) / one round trip (%.0f ms)", form.name, 1000*median(verdicts), 1000*median(trips)), ratio(verdicts, trips), 0, form.most)
	}

	b.registry.SetFault(nil)
	image := b.pushLayers("huge", 1, 2048*mebi)
	s = b.sealgate("huge", b.registry.URL, oneRule)
	fetch(s.url + "/v2/app/manifests/huge")
	together(func(client int) {
		if client < 4 {
			fetch(s.url + "/v2/app/blobs/" + image.Layer.Digest.String())
		}
	})
	target("peak MiB with 4 cold clients on a 2 GiB layer", s.peak(), 0, 100)
}
