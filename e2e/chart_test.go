//go:build e2e

package e2e

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"gopkg.in/yaml.v3"

	"github.com/sealgate/sealgate/e2e/testkit"
)

var chart = testkit.Must(filepath.Abs("../examples/deploy/helm"))

// object is what the tests read of a Kubernetes object.
type object struct {
	Kind     string
	Metadata struct {
		Name, Namespace string
		Annotations     map[string]string
	}
	Data     map[string]string
	Webhooks []struct {
		Failure    string `yaml:"failurePolicy"`
		Namespaces struct {
			Exempt []struct{ Values []string } `yaml:"matchExpressions"`
		} `yaml:"namespaceSelector"`
	}
	Spec struct {
		Affinity string `yaml:"sessionAffinity"`
		Template struct{ Spec pod }
		Groups   []struct {
			Rules []struct{ Alert, Expr string }
		}
	}
}

type pod struct {
	Containers []container
	DNS        string `yaml:"dnsPolicy"`
	Grace      int    `yaml:"terminationGracePeriodSeconds"`
	Volumes    []struct {
		EmptyDir *struct{} `yaml:"emptyDir"`
		HostPath *struct{} `yaml:"hostPath"`
	}
}

type container struct {
	Args      []string
	Resources struct{ Requests map[string]string }
	Startup   probe `yaml:"startupProbe"`
	Liveness  probe `yaml:"livenessProbe"`
	Readiness probe `yaml:"readinessProbe"`
}

type probe struct {
	Get  struct{ Path, Scheme string } `yaml:"httpGet"`
	Exec struct{ Command []string }
}

func (o object) container() container { return o.Spec.Template.Spec.Containers[0] }

// render lints the chart with some values, and returns its objects by kind. A hook's are under "EVENTS/KIND".
func (w *world) render(values string) map[string]object {
	w.Helper()
	file := w.write("values.yaml", []byte(values))
	w.run("helm", "lint", "--strict", "--values", file, chart)
	objects := map[string]object{}
	for documents := yaml.NewDecoder(strings.NewReader(w.run("helm", "template", "gate", chart, "--values", file))); ; {
		var o object
		if err := documents.Decode(&o); errors.Is(err, io.EOF) {
			return objects
		} else if err != nil {
			w.Fatal(err)
		}
		key := strings.TrimPrefix(o.Metadata.Annotations["helm.sh/hook"]+"/"+o.Kind, "/")
		if o.Kind == "ConfigMap" && strings.HasSuffix(o.Metadata.Name, "-node") {
			key = "node/" + key
		}
		objects[key] = o
	}
}

// asPod returns a container's command, with the world's folder for its volume, and Kubernetes' variables filled in.
func (w *world) asPod(c container, volume string) []string {
	command := []string{"sealgate"}
	for _, arg := range c.Args {
		command = append(command, strings.NewReplacer("/etc/sealgate", w.path(volume), "/run/sealgate", w.dir, "$(GATE_SEALGATE_SERVICE_HOST)", "127.0.0.1").Replace(arg))
	}
	return command
}

// deploy runs the Deployment's command on the ConfigMap, beside the TLS secret.
func (w *world) deploy(objects map[string]object) *daemon {
	cert := w.serverCertificate()
	w.write("pod/tls/tls.crt", cert.PEM())
	w.write("pod/tls/tls.key", cert.KeyPEM())
	for name, content := range objects["ConfigMap"].Data {
		w.write("pod/"+name, []byte(content))
	}
	command := w.asPod(objects["Deployment"].container(), "pod")
	return w.start("for=registry", append(command, "--cache-dir", w.scratch("cache"))...)
}

// ask does what the kubelet does, which trusts any certificate.
func (p probe) ask(path string) (int, string) {
	kubelet := http.Client{Transport: &http.Transport{DisableKeepAlives: true, TLSClientConfig: &tls.Config{InsecureSkipVerify: true}}}
	response, err := kubelet.Get(strings.ToLower(p.Get.Scheme) + "://127.0.0.1:5001" + path)
	if err != nil {
		return 0, err.Error()
	}
	defer response.Body.Close()
	return response.StatusCode, string(testkit.Must(io.ReadAll(response.Body)))
}

// policyValues are values under which every image needs the key. They end within config.
func policyValues(key testkit.CosignKey, upstream string) string {
	return fmt.Sprintf(`files: {cosign.pub: %q}
config:
  shutdownDelay: 1s
  upstreams: [{name: %s, %s}]
  signers: {release: {cosign: {key: cosign.pub}}}
  rules: [{images: ["**"], require: release}]
`, key.PEM(), upstreamName, upstream)
}

func TestTheChartRendersForItsMainUses(t *testing.T) {
	w := newWorld(t, "helm")
	always := []string{"ConfigMap", "Deployment", "PodDisruptionBudget", "Service", "ServiceAccount"}
	for values, more := range map[string][]string{
		"{}": nil,
		"{tls: {secretName: t}, metrics: {scrape: true, alerts: true, labels: {release: p}}}":                                    {"PodMonitor", "PrometheusRule"},
		"{config: {cache: {s3: {bucket: b}}}, serviceAccount: {annotations: {eks.amazonaws.com/role-arn: r}}, secrets: [keys]}":  nil,
		"{service: {type: NodePort, nodePort: 30500}, config: {allowAnonymous: true}, spread: [], podAnnotations: {a: b}}":       nil,
		"node: {enabled: true, direct: [registry.k8s.io]}":                                                                       {"DaemonSet"},
		"{tls: {secretName: t}, node: {enabled: true, address: 'https://g', caSecret: t, certificateSecret: c, loginSecret: l}}": {"DaemonSet"},
		"{tls: {secretName: t}, node: {remove: true, caSecret: t}}":                                                              {"DaemonSet"},
	} {
		objects := w.render(values)
		maps.DeleteFunc(objects, func(key string, _ object) bool { return strings.Contains(key, "/") })
		if got, want := slices.Sorted(maps.Keys(objects)), slices.Sorted(slices.Values(slices.Concat(always, more))); !slices.Equal(got, want) {
			t.Errorf("%s: got %v, want %v", values, got, want)
		}
	}
	for values, reason := range map[string]string{
		"config: {rules: [{images: ['**'], requires: release}]}":                   "requires",
		"service: {nodePort: 30500}":                                               "service.type",
		"service: {clusterIP: None}":                                               "cannot be None",
		"service: {type: LoadBalancer}":                                            "allowAnonymous",
		"config: {upstreams: [{name: a.io, auth: {username: u, passwordEnv: P}}]}": "allowAnonymous",
		"config: {upstreams: [{name: a.io, auth: {fromClient: true}}]}":            "needs tls.secretName",
		"config: {tls: {cert: c, key: k}}":                                         "in place of config.tls",
		"config: {auditLog: audit.log}":                                            "read-only",
		"node: {enabled: true, caSecret: t}":                                       "https://",
		"config: {rules: [{images: ['**'], allowUnsigned: true, minAge: 3d}]}":     "outlasts a pod",
		"replica: 2": "replica",
		"node: {enabled: true, namespace: nodes}":                         "service.clusterIP",
		"node: {enabled: true, address: 'https://g', ca: c, caSecret: t}": "not both",
		"{tls: {secretName: t}, node: {enabled: true}}":                   "set node.address",
	} {
		w.fails(reason, "helm", "template", "gate", chart, "--values", w.write("values.yaml", []byte(values)))
	}

	changed := w.render("{config: {shutdownDelay: 2m}, cacheVolume: {hostPath: {path: /cache}}}")["Deployment"].Spec.Template.Spec
	if cache := changed.Volumes[1]; changed.Grace != 170 || cache.EmptyDir != nil || cache.HostPath == nil {
		t.Errorf("%+v", changed)
	}
	w.deploy(w.render("config: {shutdownDelay: 0s}")).stop(syscall.SIGTERM)
}

func TestTheChartsConfigurationRuns(t *testing.T) {
	w := newWorld(t, "helm", "podman")
	key := testkit.NewCosignKey()
	key.Sign(w.registry.Repository("app"), w.registry.Repository("app").PushImage("v1"))
	w.registry.Repository("app").PushImage("unsigned")
	w.write("pod/root.crt", w.ca.PEM())
	values := strings.Replace(policyValues(key, "default: true"), "signers: {", `signers: {pki: {notary: {ca: root.crt, identities: "*"}}, `, 1)
	objects := w.render(values + "tls: {secretName: t}\nmetrics: {alerts: true}")
	server := w.deploy(objects)
	pull := client(w.podman(nil).with("pull"))
	w.run(pull.with("127.0.0.1:5000/app:v1")...)
	w.fails("no signature by release", pull.with("127.0.0.1:5000/app:unsigned")...)

	c := objects["Deployment"].container()
	for _, p := range []probe{c.Liveness, c.Readiness} {
		if status, body := p.ask(p.Get.Path); status != 200 {
			t.Errorf("%+v: %d %s", p, status, body)
		}
	}
	_, metrics := c.Liveness.ask("/metrics")
	for _, rule := range objects["PrometheusRule"].Spec.Groups[0].Rules {
		if name := regexp.MustCompile(`sealgate_\w+`).FindString(rule.Expr); name == "" || !strings.Contains(metrics, "\n"+name) {
			t.Errorf("no metric for %s", rule.Expr)
		}
	}
	server.stop(syscall.SIGTERM)
	if report := w.run("sealgate", "report", server.logFile); !strings.Contains(report, "refused already") {
		t.Errorf("from the pod's log: %s", report)
	}
}
