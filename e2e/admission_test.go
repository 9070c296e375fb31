//go:build e2e

package e2e

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/sealgate/sealgate/e2e/testkit"
)

// askWebhook returns the answer, or the error.
func askWebhook(review testkit.Review, shown ...tls.Certificate) string {
	caller := http.Client{Transport: &http.Transport{DisableKeepAlives: true, TLSClientConfig: &tls.Config{InsecureSkipVerify: true, Certificates: shown}}}
	response, err := caller.Post("https://127.0.0.1:8443/validate", "application/json", bytes.NewReader(review.JSON()))
	if err != nil {
		return err.Error()
	}
	defer response.Body.Close()
	return string(testkit.Must(io.ReadAll(response.Body)))
}

func TestTheChartsWebhookAnswersOnlyTheAPIServerAndIsOnRecord(t *testing.T) {
	w, key := newWorld(t, "helm"), testkit.NewCosignKey()
	key.Sign(w.registry.Repository("app"), w.registry.Repository("app").PushImage("v1"))
	w.registry.Repository("app").PushImage("unsigned")
	callers := testkit.NewCA("callers")
	certificateBy := func(ca *testkit.Certificate) tls.Certificate {
		own := ca.Issue("apiserver", func(c *x509.Certificate) { c.ExtKeyUsage = []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth} })
		return testkit.Must(tls.X509KeyPair(own.PEM(), own.KeyPEM()))
	}
	w.write("pod/callers.crt", callers.PEM())
	objects := w.render(policyValues(key, "default: true") + "tls: {secretName: t}\nadmission: {enabled: true, injectCAFrom: t, clientCA: callers.crt}")
	server, apiServer := w.deploy(objects), certificateBy(callers)

	dry := testkit.PodReview(unsignedApp)
	dry.DryRun = true
	for _, c := range []struct{ got, want string }{
		{askWebhook(testkit.PodReview(signedApp)), "certificate required"},
		{askWebhook(testkit.PodReview(signedApp), certificateBy(w.ca)), "tls: "},
		{askWebhook(testkit.PodReview(signedApp), apiServer), `"allowed":true`},
		{askWebhook(testkit.PodReview(unsignedApp), apiServer), "no signature by release"},
		{askWebhook(dry, apiServer), "no signature by release"},
	} {
		if !strings.Contains(c.got, c.want) {
			t.Errorf("got %s, want %s", c.got, c.want)
		}
	}
	_, metrics := objects["Deployment"].container().Liveness.ask("/metrics")
	_, page := objects["Deployment"].container().Liveness.ask("/")
	server.stop(syscall.SIGTERM)
	for text, words := range map[string][]string{
		metrics:      {`decisions_total{outcome="admitted"} 1`, `decisions_total{outcome="refused"} 1`, `requests_total{code="403",kind="admission"} 2`},
		page:         {"app:unsigned"},
		server.log(): {`"client":"deployer"`, `"kind":"admission","namespace":"shop","workload":"Pod/web","image"`, `"advisory":true`},
		strings.Join(strings.Fields(w.run("sealgate", "report", "--output", "json", server.logFile)), ""): {
			`"admitted":1,"wouldRefuse":0,"wouldBeUndecided":0,"refused":1`, `"clients":["Pod/webinshop"]`,
		},
	} {
		for _, word := range words {
			if !strings.Contains(text, word) {
				t.Errorf("no %s in %.2000s", word, text)
			}
		}
	}
}

func TestTheChartRegistersTheWebhookWithNoMoreRightsThanAskedFor(t *testing.T) {
	w := newWorld(t, "helm")
	values := func(more string) string {
		return fmt.Sprintf("tls: {secretName: t}\nadmission: {enabled: true, caBundle: '-----BEGIN CERTIFICATE-----', %s}\n", more)
	}
	for more, want := range map[string]string{
		"":                        "MutatingWebhookConfiguration",
		"pinDigests: false":       "",
		"pullSecrets: true":       "MutatingWebhookConfiguration ClusterRole",
		"allowFrom: [10.0.0.0/8]": "MutatingWebhookConfiguration NetworkPolicy",
	} {
		objects := w.render(values(more))
		got := slices.DeleteFunc([]string{"MutatingWebhookConfiguration", "ClusterRole", "NetworkPolicy"}, func(kind string) bool { return objects[kind].Kind == "" })
		if strings.Join(got, " ") != want {
			t.Errorf("%s: got %v", more, got)
		}
	}
	webhooks := w.render(values("exemptNamespaces: [cni]") + "node: {namespace: nodes}")["ValidatingWebhookConfiguration"].Webhooks
	if got := fmt.Sprint(webhooks); got != "[{Fail {[{[default nodes kube-system cni]}]}} {Ignore {[{[default nodes kube-system cni]}]}}]" {
		t.Errorf("the webhooks fail and exempt as %s", got)
	}
	for bad, reason := range map[string]string{
		"admission: {enabled: true, injectCAFrom: t}":                            "gate-sealgate.default.svc",
		values("injectCAFrom: t"):                                                "set one of",
		values("") + "service: {type: NodePort}\nconfig: {allowAnonymous: true}": "admission.clientCA",
		"config: {admission: {listen: ':1'}}":                                    "in place of config.admission",
	} {
		w.fails(reason, "helm", "template", "gate", chart, "--values", w.write("values.yaml", []byte(bad)))
	}
}
