package proxy_test

import (
	"bytes"
	"context"
	"crypto"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sealgate/sealgate/e2e/testkit"
	"github.com/sealgate/sealgate/signatures/cosign"
)

func TestASignOnPageIsNoPush(t *testing.T) {
	r := newRig(t)
	old, other := r.signed("v1", 64), r.repo.PushImage("")
	door := r.pusher()
	team, guest := r.token("team:secret", "pull"), r.token("guest:secret", "pull,push")
	r.get("manifests/v1", team...).serves(old.Digest)
	r.treat(door, "guest:secret", signIn)
	r.do(http.MethodHead, "blobs/"+digest.FromString("absent").String(), guest...).fails()
	r.put("v1", other, guest...).fails()
	door.down.Store(true)
	r.get("manifests/v1", team...).serves(old.Digest)
}

func TestALookIsNotToldAStandInThatTheUpstreamHasJustContradicted(t *testing.T) {
	r := newRig(t)
	old := r.signed("v1", 64)
	r.pusher()
	r.registry.SetFault(nil)
	r.pull("v1", old)
	r.signed("v1", 64)
	r.registry.SetFault(func(w http.ResponseWriter, request *http.Request, next http.Handler) {
		if request.Method == http.MethodGet { // Docker Hub counts no HEAD
			w.WriteHeader(http.StatusTooManyRequests)
			return
		}
		next.ServeHTTP(w, request)
	})
	for _, got := range []reply{
		r.do(http.MethodHead, "manifests/v1", "Authorization", basic("team:secret")),
		r.get("manifests/v1", r.token("team:secret", "pull,push")...),
	} {
		if got.header.Get("Docker-Content-Digest") == old.Digest.String() {
			t.Errorf("%s: %d with the old digest, so a rollback is skipped", got.asked, got.status)
		}
	}
}

func TestAnAnonymousLookOverPlainHTTPIsNotAnsweredFromTheCache(t *testing.T) {
	r := newRig(t)
	old := r.signed("v1", 64)
	r.pusher()
	r.registry.SetFault(nil)
	r.pull("v1", old)
	r.signed("v1", 64)
	fromAnotherMachine := func(method string, body []byte) *httptest.ResponseRecorder { // with no connection
		request := httptest.NewRequestWithContext(t.Context(), method, "/v2/"+rigApp+"/manifests/v1", bytes.NewReader(body))
		request.Header.Set("Content-Type", old.MediaType)
		answer := httptest.NewRecorder()
		r.proxy.Load().ServeHTTP(answer, request)
		return answer
	}
	looked := fromAnotherMachine(http.MethodHead, nil)
	mayPush := fromAnotherMachine(http.MethodPut, old.Raw).Code == http.StatusCreated
	if mayPush && looked.Header().Get("Docker-Content-Digest") == old.Digest.String() {
		t.Error("a client that may push is told the old digest, so its rollback is skipped")
	}
}

func TestASignerIsNotGivenAnOldListToAppendTo(t *testing.T) {
	r := newRig(t)
	image := r.signed("v1", 64)
	door := r.pusher()
	team, list := r.token("team:secret", "pull"), "manifests/"+testkit.CosignTag(image, "sig")
	r.put("v1", image, team...).is(201)
	r.get(list, team...).is(200)
	second := testkit.NewCosignKey()
	r.registry.SetFault(nil)
	current := second.Sign(r.repo, image)
	r.treat(door, "team:secret", func(w http.ResponseWriter, request *http.Request, next http.Handler) {
		if request.Method == http.MethodHead {
			time.Sleep(2500 * time.Millisecond)
		}
		next.ServeHTTP(w, request)
	})
	if got := r.get(list, team...); got.status == http.StatusOK {
		got.serves(current.Digest)
	}
}

func TestUnreadableReferrersAreNotAnEmptyListForAPusher(t *testing.T) {
	r := newRig(t)
	image := r.repo.PushImage("v1")
	bundle := r.key.SignBundle(r.repo, image)
	door := r.pusher()
	r.treat(door, "team:secret", testkit.Fail("/referrers/", http.StatusProxyAuthRequired))
	r.rules(keyRule(testkit.NewCosignKey()))
	referrers := "referrers/" + image.Digest.String()
	r.get(referrers, r.token("team:secret", "pull")...).is(502)
	if got := r.get(referrers, r.token("team:secret", "pull,push")...); got.status == http.StatusOK {
		got.is(200, bundle.Digest.String())
	}
}

func TestALookUpInFlightDoesNotOutliveARetriedPush(t *testing.T) {
	r := newRig(t)
	r.signed("v1", 64)
	pushed := r.signed("", 64)
	r.pusher()
	r.registry.SetFault(nil)
	team := r.token("team:secret", "pull")
	r.get("manifests/v1", team...).is(200)
	r.registry.SetFault(testkit.Fail("", http.StatusBadGateway))
	r.put("v1", pushed, team...).fails()

	asked, release := r.delayOnce(http.MethodHead, "/manifests/v1")
	var earlier sync.WaitGroup
	earlier.Go(func() { r.get("manifests/v1", team...).is(200) })
	<-asked
	r.registry.SetFault(func(w http.ResponseWriter, request *http.Request, next http.Handler) {
		next.ServeHTTP(httptest.NewRecorder(), request)
		w.WriteHeader(http.StatusGatewayTimeout)
	})
	r.put("v1", pushed, team...).fails()
	r.registry.SetFault(nil)
	release()
	earlier.Wait()
	time.Sleep(200 * time.Millisecond) // for the look-up to end, if its caller did not wait
	r.reload()
	r.get("manifests/v1", team...).serves(pushed.Digest)
}

func TestLargeManifestsForASlowRepositoryHoldUpNoOther(t *testing.T) {
	r := newRig(t)
	large := r.repo.PushManifest("", ocispec.Manifest{
		Layers: []ocispec.Descriptor{r.repo.PushImage("").Layer}, Annotations: map[string]string{"note": strings.Repeat("x", 70<<10)},
	})
	r.pusher()
	var waiting atomic.Int32
	released := make(chan struct{})
	r.intercept("/slow/", func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
		waiting.Add(1)
		<-released
		w.WriteHeader(http.StatusServiceUnavailable)
	})
	var slow sync.WaitGroup
	defer slow.Wait()
	defer close(released)
	for i := range 8 {
		slow.Go(func() { r.send(http.MethodPut, "/v2/"+rigHost+"/slow/manifests/v"+strconv.Itoa(i), large.Raw) })
	}
	waitUntil(t, "the slow repository has the pushes", func() bool { return waiting.Load() == 8 })
	ctx, cancel := context.WithTimeout(t.Context(), 5*time.Second)
	defer cancel()
	request := httptest.NewRequestWithContext(ctx, http.MethodPut, "/v2/"+rigApp+"/manifests/v1", bytes.NewReader(large.Raw))
	request.Header.Set("Content-Type", large.MediaType)
	answer := httptest.NewRecorder()
	r.proxy.Load().ServeHTTP(answer, request)
	if answer.Code != http.StatusCreated {
		t.Errorf("the push to another repository gets %d %s", answer.Code, answer.Body)
	}
}

func TestASignerReadsTheEvidenceInItsOwnRepository(t *testing.T) {
	r := newRig(t)
	image, kept := r.repo.PushImage(""), r.registry.Repository("signatures")
	first := kept.AddToTag(image, "sig", testkit.NewCosignKey().Layer(kept, testkit.CosignPayload(image.Digest, rigApp, nil)))
	r.pusher()
	r.rules(ruleRequiring(testkit.Must(cosign.New(cosign.Options{
		Keys: []crypto.PublicKey{r.key.Public()}, Repository: rigHost + "/signatures",
	}))))
	team := r.token("team:secret", "pull")
	r.put("v1", image, team...).is(201)
	r.get("/v2/"+rigHost+"/signatures/manifests/"+testkit.CosignTag(image, "sig"), team...).serves(first.Digest)
}

func TestAPushedSignatureCountsAtOnceInAuditMode(t *testing.T) {
	r := newRig(t)
	image := r.repo.PushImage("v1")
	r.pusher()
	r.rules(r.auditRule())
	team := r.token("team:secret", "pull")
	r.get("manifests/v1", team...).serves(image.Digest)
	r.key.SignBundle(r.throughProxy(), image)
	r.get("manifests/v1", team...).serves(image.Digest).has("Warning", "")
}

func TestAPushedTagOfAKnownImageOutlastsAnOutage(t *testing.T) {
	r := newRig(t)
	first, second := r.signed("v1", 64), r.signed("v2", 64)
	door := r.pusher()
	team := r.token("team:secret", "pull")
	r.get("manifests/v1", team...).serves(first.Digest)
	r.get("manifests/v2", team...).serves(second.Digest)
	r.put("v1", first, team...).is(201)
	r.put("v2", first, team...).is(201)
	door.down.Store(true)
	r.get("manifests/v1", team...).serves(first.Digest)
	r.get("manifests/v2", team...).serves(first.Digest)
}

func TestAPusherWhoMovesAnImmutableTagIsNotToldToSign(t *testing.T) {
	r := newRig(t)
	first, second := r.signed("v1", 64), r.signed("", 64)
	r.pusher()
	rule := r.signedRule()
	rule.ImmutableTags = []string{"*"}
	r.rules(rule)
	team := r.token("team:secret", "pull")
	r.get("manifests/v1", team...).serves(first.Digest)
	r.put("v1", second, team...).is(201)
	r.get("manifests/v1", team...).denied("If the move is meant")
}
