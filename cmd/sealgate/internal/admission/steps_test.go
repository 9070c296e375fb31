package admission

import (
	"encoding/base64"
	"net/http"
	"slices"
	"testing"

	"github.com/sealgate/sealgate/e2e/testkit"
	"github.com/sealgate/sealgate/proxy"
)

func TestAPodThatWasRefusedAtFirstDoesNotRunUnpinned(t *testing.T) {
	r := newRig(t, false)
	r.registry.SetFault(testkit.Fail("", http.StatusNotFound))
	first := r.ask("/mutate", testkit.PodReview(signed))
	r.registry.SetFault(func(w http.ResponseWriter, request *http.Request, next http.Handler) { next.ServeHTTP(w, request) })
	if first.Allowed && first.Patch == nil && r.ask("/validate", testkit.PodReview(signed)).Allowed {
		t.Error("the pod is created with a bare tag")
	}
}

func TestAPullSecretsAuthNeedsNoPadding(t *testing.T) {
	auth := base64.RawStdEncoding.EncodeToString([]byte("team:secret"))
	got := parseKeyring(dockerSecret(`{"a.io": {"auth": "` + auth + `"}}`)).loginsFor("a.io/app")
	if !slices.Equal(got, []proxy.Credential{{Username: "team", Password: "secret"}}) {
		t.Errorf("got %v", got)
	}
}
