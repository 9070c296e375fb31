package admission

import (
	"bytes"
	"context"
	"crypto"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sealgate/sealgate/cmd/sealgate/internal/kube"
	"github.com/sealgate/sealgate/config"
	"github.com/sealgate/sealgate/e2e/testkit"
	"github.com/sealgate/sealgate/proxy"
	"github.com/sealgate/sealgate/signatures"
	"github.com/sealgate/sealgate/signatures/cosign"
	"github.com/sealgate/sealgate/trust"
)

const signed, unsigned, audited = "a.io/app:v1", "a.io/app:v2", "a.io/trial:v1"

type rig struct {
	*testing.T
	*Webhook
	registry *testkit.Registry
	settings config.Admission
	pinned   string
}

func newRig(t *testing.T, fromClient bool) *rig {
	t.Parallel()
	r, key := &rig{T: t, registry: testkit.NewRegistry(t.TempDir()), settings: config.Admission{PinDigests: true}}, testkit.NewCosignKey()
	t.Cleanup(r.registry.Close)
	app := r.registry.Repository("app")
	image := app.PushImage("v1")
	app.PushRaw("latest", image.MediaType, image.Raw)
	key.Sign(app, image)
	app.PushImage("v2")
	r.registry.Repository("trial").PushImage("v1")
	r.pinned = signed + "@" + image.Digest.String()

	release := trust.Signer{Name: "release", Verifier: testkit.Must(cosign.New(cosign.Options{Keys: []crypto.PublicKey{key.Public()}}))}
	rule := func(pattern string, audit bool) trust.Rule {
		return trust.Rule{Images: []trust.Pattern{testkit.Must(trust.ParsePattern(pattern))}, Require: release, Audit: audit}
	}
	p := testkit.Must(proxy.New(proxy.Options{
		Policy: testkit.Must(trust.NewPolicy(rule("a.io/trial", true), rule("**", false))), Formats: []signatures.Format{cosign.Format()},
		Upstreams: []proxy.Upstream{{Name: "a.io", URL: testkit.Must(url.Parse(r.registry.URL)), FromClient: fromClient}},
		Cache:     proxy.Cache{Dir: t.TempDir(), TagTTL: time.Hour, VerdictTTL: time.Hour},
	}))
	t.Cleanup(func() { p.Close() })
	r.Webhook = &Webhook{Proxy: p, Settings: func() *config.Admission { return &r.settings }}
	return r
}

func (r *rig) post(path string, body []byte) *httptest.ResponseRecorder {
	w := httptest.NewRecorder()
	r.ServeHTTP(w, httptest.NewRequest(http.MethodPost, path, bytes.NewReader(body)))
	return w
}

func (r *rig) ask(path string, question testkit.Review) response {
	r.Helper()
	var answer review
	if w := r.post(path, question.JSON()); json.Unmarshal(w.Body.Bytes(), &answer) != nil || answer.Response.UID != "1" {
		r.Fatalf("got %d %s", w.Code, w.Body)
	}
	return *answer.Response
}

func (r *rig) allows(question testkit.Review, warning string) {
	r.Helper()
	got := r.ask("/validate", question)
	if said := strings.Join(got.Warnings, " "); !got.Allowed || (said == "") != (warning == "") || !strings.Contains(said, warning) {
		r.Errorf("%s: got %+v %+v", question.Object, got, got.Status)
	}
}

func (r *rig) refuses(path string, question testkit.Review, words ...string) {
	r.Helper()
	got := r.ask(path, question)
	if got.Allowed || slices.ContainsFunc(words, func(word string) bool { return !strings.Contains(got.Status.Message, word) }) {
		r.Errorf("%s: got %+v %+v, want %q", question.Object, got, got.Status, words)
	}
}

func (r *rig) patches(question testkit.Review, want ...replacement) {
	r.Helper()
	var patch []replacement
	got := r.ask("/mutate", question)
	if got.Patch != nil {
		testkit.Check(json.Unmarshal(got.Patch, &patch))
	}
	if !got.Allowed || !slices.Equal(patch, want) {
		r.Errorf("%s: got %v, want %v", question.Object, patch, want)
	}
}

func pod(spec string) testkit.Review {
	return testkit.Review{Kind: "Pod", Namespace: "shop", Object: `{"spec": ` + spec + "}"}
}

func TestEveryImageOfAPodIsJudgedAndPinned(t *testing.T) {
	r := newRig(t, false)
	for pointer, spec := range map[string]string{
		"/spec/containers/0/image":          `{"containers": [{"name": "x", "image": %q}]}`,
		"/spec/initContainers/0/image":      `{"initContainers": [{"name": "x", "image": %q}]}`,
		"/spec/ephemeralContainers/0/image": `{"ephemeralContainers": [{"name": "x", "image": %q}]}`,
		"/spec/volumes/1/image/reference":   `{"volumes": [{"name": "a", "emptyDir": {}}, {"name": "x", "image": {"reference": %q}}]}`,
	} {
		r.patches(pod(fmt.Sprintf(spec, signed)), replacement{"replace", pointer, r.pinned})
		r.allows(pod(fmt.Sprintf(spec, r.pinned)), "")
		r.refuses("/mutate", pod(fmt.Sprintf(spec, unsigned)), "no signature by release")
		r.refuses("/validate", pod(fmt.Sprintf(spec, unsigned)), " x: ", "no signature by release")
	}
	r.patches(testkit.PodReview(r.pinned, "a.io/app"), replacement{"replace", "/spec/containers/1/image", strings.Replace(r.pinned, ":v1", ":latest", 1)})
	r.allows(testkit.PodReview(signed, audited), "audit mode: container c1")
	r.settings.PinDigests = false
	r.patches(testkit.PodReview(signed))
}

func TestAnUpdateIsJudgedByWhatChanged(t *testing.T) {
	r := newRig(t, false)
	update := func(old, updated testkit.Review) testkit.Review {
		updated.OldObject = old.Object
		return updated
	}
	r.allows(update(testkit.PodReview(unsigned), testkit.PodReview(unsigned)), "")
	r.patches(update(testkit.PodReview(signed), testkit.PodReview(signed)))
	r.refuses("/validate", update(testkit.PodReview(unsigned, signed), testkit.PodReview(unsigned, unsigned)), "container c1")
	debugged := pod(fmt.Sprintf(`{"containers": [{"name": "c0", "image": %q}], "ephemeralContainers": [{"name": "c0", "image": %[1]q}]}`, unsigned))
	r.refuses("/validate", update(testkit.PodReview(unsigned), debugged), "ephemeral container c0")

	earlier := signed + "@sha256:" + strings.Repeat("0", 64)
	r.patches(update(testkit.PodReview(earlier), testkit.PodReview(signed)), replacement{"replace", "/spec/containers/0/image", earlier})
}

func TestAWorkloadOnlyGetsWarnings(t *testing.T) {
	r := newRig(t, false)
	template := `{"template": {"spec": ` + testkit.PodSpec(signed, unsigned) + "}}"
	for kind, spec := range map[string]string{"Deployment": template, "CronJob": `{"jobTemplate": {"spec": ` + template + "}}"} {
		workload := pod(spec)
		workload.Kind = kind
		r.allows(workload, "no signature by release")
		r.patches(workload)
	}
}

func TestOnlyAKubeletsMirrorPodAndAnExemptNamespacePass(t *testing.T) {
	r := newRig(t, false)
	mirror := testkit.PodReview(unsigned)
	mirror.Object = strings.Replace(mirror.Object, `"name": "web"`, `"annotations": {"kubernetes.io/config.mirror": "1"}`, 1)
	r.refuses("/validate", mirror)
	plain := testkit.PodReview(unsigned)
	mirror.Groups, plain.Groups = []string{"system:nodes"}, []string{"system:nodes"}
	r.allows(mirror, "")
	r.settings.ExemptNamespaces = []string{"shop-2"}
	r.refuses("/validate", plain)
	plain.Namespace = "shop-2"
	r.allows(plain, "")
}

func TestUndecidedRefusesAtEitherStepBeforeTheCallerGivesUp(t *testing.T) {
	r := newRig(t, false)
	r.registry.SetFault(func(_ http.ResponseWriter, request *http.Request, _ http.Handler) { <-request.Context().Done() })
	for _, path := range []string{"/mutate", "/validate"} {
		r.refuses(path+"?timeout=200ms", testkit.PodReview(signed), "is undecided", "150ms that Kubernetes can wait")
	}
	if got := r.ask("/validate?timeout=200ms", testkit.PodReview(audited)); !got.Allowed || len(got.Warnings) != 1 {
		t.Errorf("audit mode: %+v", got)
	}
}

func TestAPodIsJudgedWithItsOwnPullSecrets(t *testing.T) {
	r := newRig(t, true)
	r.registry.SetFault(func(w http.ResponseWriter, request *http.Request, next http.Handler) {
		if _, password, _ := request.BasicAuth(); password == "secret" {
			next.ServeHTTP(w, request)
			return
		}
		w.Header().Set("WWW-Authenticate", `Basic realm="a"`)
		w.WriteHeader(http.StatusUnauthorized)
	})
	r.Secrets = &Secrets{Read: func(_ context.Context, namespace, name string) (kube.Secret, error) {
		switch namespace + "/" + name {
		case "shop/login":
			return dockerSecret(`{"a.io": {"username": "team", "password": "secret"}}`), nil
		case "broken/login":
			return kube.Secret{}, errors.New("the API server is down")
		}
		return kube.Secret{}, kube.ErrGone
	}}
	own := pod(fmt.Sprintf(`{"imagePullSecrets": [{"name": "gone"}, {"name": "login"}], "containers": [{"image": %q}]}`, signed))
	r.refuses("/validate", own, "needs a pull secret")
	r.settings.PullSecrets = true
	r.allows(own, "")
	r.refuses("/validate", testkit.PodReview(signed), "needs a pull secret")
	own.Namespace = "other"
	r.refuses("/validate", own, "needs a pull secret")
	own.Namespace = "broken"
	r.refuses("/validate", own, "undecided", "the API server is down")
}

func TestABadReviewIsNamed(t *testing.T) {
	r := newRig(t, false)
	for body, words := range map[string]string{
		"{": "not an AdmissionReview", `{"apiVersion": "admission.k8s.io/v1beta1"}`: "of admission.k8s.io/v1",
		strings.Repeat(" ", largestReview+1):                              "limit of 7 MiB",
		string(testkit.PodReview(make([]string, mostImages+1)...).JSON()): "limit of 1000",
	} {
		if w := r.post("/validate", []byte(body)); w.Code < http.StatusBadRequest || !strings.Contains(w.Body.String(), words) {
			t.Errorf("%.50s: %d %s", body, w.Code, w.Body)
		}
	}
}

func FuzzAReviewsChangesAreAmongItsImages(f *testing.F) {
	f.Add(testkit.PodReview(signed, "").JSON())
	f.Add(testkit.Review{Kind: "Job", Object: `{"spec": {"jobTemplate": {"spec": {"template": null}}}}`, OldObject: "{}"}.JSON())
	f.Fuzz(func(t *testing.T, body []byte) {
		r, err := parseReview(body)
		if err != nil {
			return
		}
		all, changed := r.Object.Images(), r.changedImages()
		isNew := len(r.OldObject.Images()) == 0
		if len(all) > mostImages || len(changed) > len(all) || isNew && len(changed) < len(all) {
			t.Errorf("%d of %d images have changed", len(changed), len(all))
		}
	})
}
