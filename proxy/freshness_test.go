package proxy_test

import (
	"context"
	"encoding/json"
	"net/http"
	"os"
	"testing"
	"time"

	"github.com/sealgate/sealgate/e2e/testkit"
	"github.com/sealgate/sealgate/proxy/internal/store"
	"github.com/sealgate/sealgate/signatures"
)

// age makes every stored record older, and forgets what is in memory.
func (r *rig) age(by time.Duration) {
	r.restart() // ends the writes in the background
	r.backdate(by)
}

// backdate changes only the records, so what the proxy has in memory stays.
func (r *rig) backdate(by time.Duration) {
	for name := range r.files("pulled/records") {
		var record store.Record
		testkit.Check(json.Unmarshal(testkit.Must(os.ReadFile(name)), &record))
		record.Checked = record.Checked.Add(-by)
		testkit.Check(os.WriteFile(name, testkit.JSON(record), 0o600))
	}
}

func TestWarmPullAsksNothing(t *testing.T) {
	r := newRig(t)
	image := r.signed("v1", 64)
	for range 2 {
		r.pull("v1", image)
		r.pull("v1", image)
		r.restart()
	}
	r.asked(1, "/manifests/v1")
	r.asked(0, "/manifests/sha256:")
	r.asked(1, ".sig")
	r.asked(3, "/blobs/") // the signature's payload, the config and the layer
}

func TestTagTTL(t *testing.T) {
	r := newRig(t)
	first := r.signed("v1", 64)
	r.pull("v1", first)
	r.age(2 * time.Hour)
	r.pull("v1", first)
	r.asked(1, "GET", "/manifests/v1")
	r.asked(1, "HEAD", "/manifests/v1")

	second := r.repo.PushImage("v1")
	r.tag("v1").serves(first.Digest)
	r.options.Cache.TagTTL = 50 * time.Millisecond
	r.reload()
	r.becomes(403, "manifests/v1").denied(second.Digest.String())
	r.repo.PushRaw("v1", first.MediaType, first.Raw)
	r.becomes(200, "manifests/v1")
	r.repo.Remove(first)
	r.becomes(404, "manifests/v1").is(404, "MANIFEST_UNKNOWN")
	r.registry.SetFault(testkit.Fail("/", 503))
	r.tag("v1").is(503) // an outage does not bring the tag back
}

func TestUpstreamWithNoDigestHeader(t *testing.T) {
	r := newRig(t)
	r.believeNothing()
	for _, image := range []testkit.Image{r.signed("", 64), r.signed("", 64)} {
		r.intercept("/manifests/v1", answerWith(image.Raw))
		waitUntil(t, "the tag has moved", func() bool { return r.tag("v1").header.Get("Docker-Content-Digest") == image.Digest.String() })
	}
}

func TestVerdictTTL(t *testing.T) {
	r := newRig(t)
	index := r.repo.PushMultiPlatform("v1")
	layer := "blobs/" + index.Children[0].Layer.Digest.String()
	signature := r.key.Sign(r.repo, index)
	r.tag("v1").is(200)
	r.repo.Remove(signature)
	r.get(layer).is(200)

	r.key.Sign(r.repo, index)
	r.options.Cache.VerdictTTL = 200 * time.Millisecond
	r.reload()
	r.get(layer).is(200)
	r.tag("v1").is(200)
	testkit.Check(r.repo.Delete(t.Context(), testkit.Must(r.repo.Resolve(t.Context(), testkit.CosignTag(index, "sig")))))
	r.becomes(403, layer)
	r.becomes(403, "manifests/v1")
	r.registry.SetFault(testkit.Fail("/", 503))
	r.age(time.Second)
	r.tag("v1").is(503) // nor does an outage bring the signature back
}

func TestRefusalTTL(t *testing.T) {
	r := newRig(t)
	image := r.repo.PushImage("v1")
	r.tag("v1").denied()
	r.tag("v1").denied()
	r.asked(1, ".sig")
	r.options.Cache.RefusalTTL = 50 * time.Millisecond
	r.reload()
	r.becomes(403, "manifests/v1")
	r.key.Sign(r.repo, image)
	r.becomes(200, "manifests/v1")
}

// expiring is a signer whose one signature runs out.
type expiring struct{ at time.Time }

func (expiring) Facts() signatures.Facts { return signatures.Facts{} }

func (e expiring) Verify(_ context.Context, _ signatures.Source, _ signatures.Image, report func(signatures.Finding)) {
	if time.Now().Before(e.at) {
		report(signatures.Finding{Status: signatures.Verified, Expires: e.at})
	}
}

func TestVerdictEndsWithItsSignature(t *testing.T) {
	r := newRig(t)
	child := r.repo.PushMultiPlatform("v1").Children[0]
	paths := []string{"manifests/v1", "manifests/" + child.Digest.String(), "blobs/" + child.Layer.Digest.String()}
	for life, served := 200*time.Millisecond, false; !served && life < time.Minute; life *= 2 {
		r.rules(ruleRequiring(expiring{time.Now().Add(life)}))
		served = r.get(paths[0]).status == 200 && r.get(paths[2]).status == 200
	}
	for _, path := range paths {
		r.becomes(403, path)
	}
}

func TestOutages(t *testing.T) {
	for name, c := range map[string]struct {
		fault  testkit.Fault
		status int
	}{
		"down":    {func(http.ResponseWriter, *http.Request, http.Handler) { panic(http.ErrAbortHandler) }, 502},
		"failing": {testkit.Fail("/", 503), 503},
		"hanging": {neverAnswer, 504},
		"limiting": {func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
			w.Header().Set("Retry-After", "17")
			w.WriteHeader(http.StatusTooManyRequests)
		}, 429},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			image := r.repo.PushImage("v1")
			r.key.SignBundle(r.repo, image)
			r.repo.PushImage("unsigned")
			r.pull("v1", image)
			r.tag("unsigned").denied()

			r.registry.SetFault(c.fault)
			r.age(90 * time.Minute)
			r.pull("v1", image)
			r.tag("unsigned").is(c.status)

			trusting := r.signedRule()
			r.key = testkit.NewCosignKey()
			r.rules(r.signedRule())
			r.tag("v1").is(c.status) // stored evidence is judged again

			if c.status == 504 {
				r.options.Timeout = 100 * time.Millisecond
			}
			r.rules(trusting)
			r.age(time.Hour)
			r.blob(image.Layer).is(c.status)
			if got := r.tag("v1").is(c.status); c.status == 429 {
				got.has("Retry-After", "17")
			}

			r.registry.SetFault(nil)
			r.options.Timeout = 0
			r.reload()
			r.pull("v1", image)
		})
	}
}

func TestAnAnswerIsNoOutage(t *testing.T) {
	r := newRig(t)
	r.signed("v1", 64)
	r.believeNothing()
	for status, want := range map[int]int{401: 404, 403: 404, 404: 404, 410: 404, 412: 502, 451: 502} {
		r.registry.SetFault(nil)
		r.tag("v1").is(200)
		r.registry.SetFault(testkit.Fail("/manifests/v1", status))
		r.becomes(want, "manifests/v1")
	}
}

func TestNoStaleIfError(t *testing.T) {
	r := newRig(t)
	r.signed("v1", 64)
	r.options.Cache.StaleIfError = 0
	r.believeNothing()
	r.tag("v1").is(200)
	r.registry.SetFault(testkit.Fail("/", 500))
	r.tag("v1").is(502)
}
