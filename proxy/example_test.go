package proxy_test

import (
	"crypto"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"time"

	"github.com/sealgate/sealgate/e2e/testkit"
	"github.com/sealgate/sealgate/proxy"
	"github.com/sealgate/sealgate/signatures"
	"github.com/sealgate/sealgate/signatures/cosign"
	"github.com/sealgate/sealgate/trust"
)

// A Proxy is an http.Handler. Here its policy is built in code; config.Load builds one from a file.
func Example() {
	must := testkit.Check
	dir := testkit.Must(os.MkdirTemp("", "example"))
	defer os.RemoveAll(dir)

	// A registry with one signed and one unsigned image.
	registry, key := testkit.NewRegistry(dir+"/registry"), testkit.NewCosignKey()
	defer registry.Close()
	app := registry.Repository("app")
	key.Sign(app, app.PushImage("signed"))
	app.PushImage("unsigned")

	verifier, err := cosign.New(cosign.Options{Keys: []crypto.PublicKey{key.Public()}})
	must(err)
	images, err := trust.ParsePattern("registry.example.com/**")
	must(err)
	policy, err := trust.NewPolicy(trust.Rule{Images: []trust.Pattern{images}, Require: trust.Signer{Name: "release", Verifier: verifier}})
	must(err)
	gate, err := proxy.New(proxy.Options{
		Upstreams: []proxy.Upstream{{Name: "registry.example.com", Default: true, URL: &url.URL{Scheme: "http", Host: registry.Host}}},
		Policy:    policy,
		Formats:   []signatures.Format{cosign.Format()},
		Cache:     proxy.Cache{Dir: dir + "/cache", TagTTL: 30 * time.Second, VerdictTTL: 5 * time.Minute},
	})
	must(err)
	defer gate.Close()
	server := httptest.NewServer(gate)
	defer server.Close()

	for _, tag := range []string{"signed", "unsigned"} {
		response, err := http.Head(server.URL + "/v2/app/manifests/" + tag)
		must(err)
		response.Body.Close()
		fmt.Println(response.Status)
	}
	// Output:
	// 200 OK
	// 403 Forbidden: no signature by release
}
