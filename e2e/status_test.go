//go:build e2e

package e2e

import (
	"context"
	"crypto/x509"
	"flag"
	"fmt"
	"net/http"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"github.com/sealgate/sealgate/e2e/testkit"
)

var screenshot = flag.String("screenshot", "", "save a picture of the status page as this PNG file")

func TestStatusPageInChromium(t *testing.T) {
	w := newWorld(t, "chromium")
	key := testkit.NewCosignKey()
	root := testkit.NewCA("Example root", func(c *x509.Certificate) { c.NotAfter = time.Now().AddDate(0, 0, 12) })
	w.write("cosign.pub", key.PEM())
	w.write("root.crt", root.PEM())
	web := w.registry.Repository("prod/web")
	signed := web.PushImage("v1")
	key.Sign(web, signed)
	root.Issue("Release").SignNotary(web, signed, testkit.JWS)
	testkit.NewCosignKey().Sign(web, web.PushImage("v2"))
	w.registry.Repository("staging/api").PushImage("nightly")
	w.registry.Repository("staging/worker").PushImage("v3")
	denial := "recalled, see INC-12"
	if *screenshot == "" {
		denial = "<img id=injected src=x>"
	}
	settings := fmt.Sprintf(`version: 1
admin: 127.0.0.1:5001
upstreams: [{name: %s, default: true}, {name: mirror.example.com, url: "http://127.0.0.1:9"}]
signers:
  release: {cosign: {key: cosign.pub}}
  pki: {notary: {ca: [root.crt], identities: ["*"]}}
rules:
  - {images: ["%[1]s/legacy/**"], deny: %q}
  - {images: ["%[1]s/staging/**"], require: release, mode: audit}
  - {images: ["**"], require: {all: [release, pki]}}
`, upstreamName, denial)
	w.write("sealgate.yaml", []byte(settings))
	server := w.serve("sealgate.yaml")
	minutes := 1
	if *screenshot != "" {
		minutes = 6 // so that the chart has something to show
	}
	for minute := range minutes {
		time.Sleep(time.Duration(min(minute, 1)) * time.Minute)
		for _, pull := range []struct {
			path  string
			times int
		}{{"prod/web/manifests/v1", 40 + minute*37%50}, {"staging/api/manifests/nightly", 6}, {"staging/worker/manifests/v3", 2},
			{"mirror.example.com/app/manifests/v1", 1}, {"legacy/app/manifests/v1", 1}, {"prod/web/manifests/v2", 3}} {
			for range pull.times {
				get("http://127.0.0.1:5000/v2/" + pull.path)
			}
		}
	}
	w.write("sealgate.yaml", []byte(strings.Replace(settings, "require: release", "require: relase", 1)))
	w.eventually("the reload fails", func() bool { return strings.Contains(server.log(), "RELOAD FAILED") })

	options := append(chromedp.DefaultExecAllocatorOptions[:], chromedp.ExecPath("chromium"), chromedp.NoSandbox, chromedp.WindowSize(1240, 900), chromedp.WSURLReadTimeout(time.Minute))
	ctx, stop := chromedp.NewExecAllocator(t.Context(), options...)
	defer stop()
	ctx, stop = chromedp.NewContext(ctx)
	defer stop()
	ctx, stop = context.WithTimeout(ctx, 2*time.Minute)
	defer stop()
	testkit.Check(chromedp.Do(ctx, chromedp.Navigate("http://127.0.0.1:5001/")))
	evaluate := func(script string) string {
		return testkit.Must(chromedp.Run(ctx, chromedp.Evaluate[string]("String("+script+")")))
	}
	if *screenshot != "" {
		testkit.Check(os.WriteFile(*screenshot, testkit.Must(chromedp.Run(ctx, chromedp.FullScreenshot(100))), 0o644))
		return
	}
	for id, want := range map[string]string{
		"admitted": "40", "audited": "8", "refused": "4", "undecided": "1", "reload": `unknown signer "relase"`,
		"refusals": "signed by another key", "audit": upstreamName + "/staging/worker", "upstreams": "failing", "keys": "pki", "policy": denial,
	} {
		if text := evaluate(`document.getElementById("` + id + `").innerText`); !strings.Contains(text, want) {
			t.Errorf("#%s lacks %q:\n%s", id, want, text)
		}
	}
	for script, want := range map[string]string{
		`document.getElementById("injected")`:                       "null",
		`performance.getEntriesByType("resource").length`:           "0",
		`document.querySelectorAll("#chart rect").length >= 4`:      "true",
		`document.documentElement.scrollWidth <= window.innerWidth`: "true",
	} {
		if got := evaluate(script); got != want {
			t.Errorf("%s is %s, want %s", script, got, want)
		}
	}
	if status, _ := get("http://" + upstreamName + ":5001/"); status != http.StatusForbidden {
		t.Errorf("under another host name, the page answers %d without a login", status)
	}
}
