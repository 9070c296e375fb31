package middleware_test

import (
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/sealgate/sealgate/e2e/testkit"
	"github.com/sealgate/sealgate/middleware"
)

type record struct {
	Time                                               time.Time
	Client, Image, Digest, Outcome, Reason, PolicyHash string
	Rule, Count                                        int
	Signers                                            []string
	Coalesced                                          bool
}

func readAudit(t *testing.T, path string) (records []record) {
	text := string(testkit.Must(os.ReadFile(path)))
	if strings.Contains(text, "s3cret") {
		t.Errorf("the log holds a password:\n%s", text)
	}
	for line := range strings.Lines(text) {
		var r record
		testkit.Check(json.Unmarshal([]byte(line), &r))
		records = append(records, r)
	}
	return records
}

func TestAuditLogAccountsForEveryVerdict(t *testing.T) {
	r, path := newRig(t), filepath.Join(t.TempDir(), "audit.jsonl")
	audit := testkit.Must(middleware.OpenAuditLog(path, slog.Default()))
	handler := middleware.Observe(testkit.Must(middleware.NewAuthenticator(middleware.AuthOptions{Htpasswd: htpasswd("web")})).Wrap(r), audit)
	web := password("web", "web-s3cret")
	for range 200 {
		ask(handler, "/v2/web/app/manifests/v1", web)
	}
	for range 3 {
		ask(handler, "/v2/web/app/manifests/unsigned", web)
	}
	ask(handler, "/v2/", password("web-s3cret", "wrong-s3cret"))
	ask(handler, "/v2/") // only the start of a login
	testkit.Check(audit.Close())

	records := readAudit(t, path)
	counts, lines := map[string]int{}, map[string]int{}
	for _, line := range records {
		counts[line.Outcome] += line.Count
		lines[line.Outcome]++
		if line.Count > 1 && !line.Coalesced || line.Outcome == "refused" && !strings.Contains(line.Reason, "no signature by release") {
			t.Errorf("%+v", line)
		}
	}
	if fmt.Sprint(counts) != "map[admitted:200 refused:3 unauthorized:1]" || lines["refused"] != 3 || lines["admitted"] > 50 {
		t.Errorf("counted %v in %v lines", counts, lines)
	}
	first := records[0]
	if got, want := fmt.Sprintln(first.Client, first.Image, first.Digest, first.Rule, first.Signers, first.PolicyHash), fmt.Sprintln("web a.io/web/app:v1", r.images["web/app"].Digest, "1 [release] abc"); got != want || first.Time.IsZero() {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestAuditLogFollowsRotationAndOwnsUpToLosses(t *testing.T) {
	if _, err := os.Stat("/dev/full"); err != nil {
		t.Skip("needs /dev/full")
	}
	r, path := newRig(t), filepath.Join(t.TempDir(), "audit.jsonl")
	testkit.Check(os.Symlink("/dev/full", path))
	audit := testkit.Must(middleware.OpenAuditLog(path, slog.New(slog.DiscardHandler)))
	handler := middleware.Observe(r, audit)
	ask(handler, "/v2/web/app/manifests/unsigned")
	ask(handler, "/v2/web/app/manifests/unsigned")
	testkit.Check(os.Rename(path, path+".1"))
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(20 * time.Millisecond) {
		if _, err := os.Stat(path); err == nil {
			break
		}
	}
	ask(handler, "/v2/web/app/manifests/unsigned")
	testkit.Check(audit.Close())
	if records := readAudit(t, path); len(records) != 2 || records[0].Outcome != "dropped" || records[0].Count != 2 || records[1].Outcome != "refused" {
		t.Errorf("got %+v", records)
	}
}

func TestMetricsCountWithBoundedLabels(t *testing.T) {
	r := newRig(t)
	metrics, registry := middleware.NewMetrics(r.Proxy), prometheus.NewRegistry()
	registry.MustRegister(metrics)
	handler, layer := middleware.Observe(r, metrics), r.images["web/app"].Layer
	for _, path := range []string{"manifests/v1", "manifests/v1", "manifests/unsigned", "manifests/missing", "blobs/" + layer.Digest.String(), "blobs/" + layer.Digest.String()} {
		ask(handler, "/v2/web/app/"+path)
	}
	text := ask(promhttp.HandlerFor(registry, promhttp.HandlerOpts{}), "/").Body.String()
	for _, want := range []string{
		`sealgate_decisions_total{outcome="admitted"} 2`, `sealgate_decisions_total{outcome="refused"} 1`, `sealgate_requests_total{code="404",kind="manifest"} 1`,
		`sealgate_cache_requests_total{kind="blob",result="hit"} 1`, `sealgate_upstream_up{upstream="a.io"} 1`,
		fmt.Sprintf(`sealgate_response_bytes_total{kind="blob"} %g`, float64(2*layer.Size)),
	} {
		if !strings.Contains(text, want+"\n") || strings.Contains(text, "web/app") {
			t.Errorf("want %s, and no repository, in:\n%s", want, text)
		}
	}
}

// fileSink is a response writer that notes whether it was handed a file, as sendfile needs.
type fileSink struct {
	*httptest.ResponseRecorder
	gotFile bool
}

func (s *fileSink) ReadFrom(r io.Reader) (int64, error) {
	if limited, ok := r.(*io.LimitedReader); ok {
		_, s.gotFile = limited.R.(*os.File)
	}
	return io.Copy(s.ResponseRecorder, r)
}

func TestWrappersKeepSendfile(t *testing.T) {
	r := newRig(t)
	auth := testkit.Must(middleware.NewAuthenticator(middleware.AuthOptions{
		Htpasswd: htpasswd("web"), Access: []middleware.Access{{Who: middleware.Who{Users: []string{"web"}}, Images: patterns("**")}},
	}))
	blob := "/v2/web/app/blobs/" + r.images["web/app"].Layer.Digest.String()
	ask(r, "/v2/web/app/manifests/v1")
	ask(r, blob)
	sink, request := &fileSink{ResponseRecorder: httptest.NewRecorder()}, httptest.NewRequest(http.MethodGet, blob, nil)
	request.SetBasicAuth("web", "web-s3cret")
	if middleware.Observe(auth.Wrap(r), middleware.NewMetrics(r.Proxy)).ServeHTTP(sink, request); !sink.gotFile {
		t.Error("the server's writer was not handed the file")
	}
}
