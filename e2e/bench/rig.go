package main

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"sync"
	"syscall"
	"time"

	"github.com/sealgate/sealgate/e2e/testkit"
)

const (
	accept  = "application/vnd.oci.image.manifest.v1+json"
	clients = 32
	mebi    = 1 << 20
)

// bench is one part's folder, upstream and processes.
type bench struct {
	binary, dir string
	registry    *testkit.Registry
	key         testkit.CosignKey
	root        *testkit.Certificate
	servers     []*server
}

func newBench(binary string) *bench {
	b := &bench{binary: binary, dir: testkit.Must(os.MkdirTemp("", "sealgate-bench-")), key: testkit.NewCosignKey(), root: testkit.NewCA("root")}
	testkit.Check(os.Chmod(b.dir, 0o755)) // for nginx's workers
	b.registry = testkit.NewRegistry(b.path("upstream"))
	b.write("cosign.pub", "%s", b.key.PEM())
	b.write("root.crt", "%s", b.root.PEM())
	return b
}

func (b *bench) close() {
	for _, s := range b.servers {
		s.stop()
	}
	b.registry.Close()
	os.RemoveAll(b.dir)
}

func (b *bench) path(name string) string { return filepath.Join(b.dir, name) }

func (b *bench) write(name, format string, args ...any) string {
	testkit.Check(os.WriteFile(b.path(name), fmt.Appendf(nil, format, args...), 0o644))
	return b.path(name)
}

type server struct {
	name, url string
	command   *exec.Cmd
	startup   time.Duration
}

func freeAddress() string {
	listener := testkit.Must(net.Listen("tcp", "127.0.0.1:0"))
	defer listener.Close()
	return listener.Addr().String()
}

func (b *bench) start(name, address string, args ...string) *server {
	s := &server{name: name, url: "http://" + address, command: exec.Command(args[0], args[1:]...)}
	log := testkit.Must(os.Create(b.path(name + ".log")))
	defer log.Close()
	s.command.Stdout, s.command.Stderr, s.command.Env = log, log, append(os.Environ(), "OTEL_TRACES_EXPORTER=none")
	started := time.Now()
	testkit.Check(s.command.Start())
	b.servers = append(b.servers, s)
	for ; time.Since(started) < time.Minute; time.Sleep(2 * time.Millisecond) {
		if conn, err := net.Dial("tcp", address); err == nil {
			s.startup = time.Since(started)
			conn.Close()
			return s
		}
	}
	panic(name + " did not start: " + string(testkit.Must(os.ReadFile(log.Name()))))
}

func (s *server) stop() {
	if s.command.ProcessState == nil {
		_ = s.command.Process.Signal(syscall.SIGTERM)
		_ = s.command.Wait()
	}
}

const oneRule = "rules: [{images: ['**'], require: release}]\n"

// config writes a configuration that has the defaults, but for rest.
func (b *bench) config(name, address, upstream, rest string) string {
	return b.write(name+".yaml", `version: 1
listen: %s
cache: {dir: %s-cache}
upstreams: [{name: registry.example.com, default: true, url: %q}]
signers:
  release: {cosign: {key: cosign.pub}}
  pki: {notary: {ca: [root.crt], identities: ['*']}}
%s`, address, name, upstream, rest)
}

func (b *bench) sealgate(name, upstream, rest string) *server {
	address := freeAddress()
	return b.start(name, address, b.binary, "serve", "--config", b.config(name, address, upstream, rest))
}

// peak is the most resident memory that a running server has had, in MiB.
func (s *server) peak() float64 {
	return number(`VmHWM:\s+(\d+)`, testkit.Must(os.ReadFile(fmt.Sprintf("/proc/%d/status", s.command.Process.Pid)))) / 1024
}

func number(pattern string, text []byte) float64 {
	return testkit.Must(strconv.ParseFloat(string(regexp.MustCompile(pattern).FindSubmatch(text)[1]), 64))
}

var client = &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: clients}}

// fetch reads a whole response, which must be a 200, and returns how long that took.
func fetch(url string) time.Duration {
	request, started := testkit.Must(http.NewRequest(http.MethodGet, url, nil)), time.Now()
	request.Header.Set("Accept", accept)
	response, err := client.Do(request)
	testkit.Check(err)
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		panic(fmt.Sprintf("%s: %s", url, response.Status))
	}
	testkit.Must(io.Copy(io.Discard, response.Body))
	return time.Since(started)
}

func together(work func(client int)) {
	var all sync.WaitGroup
	for i := range clients {
		all.Go(func() { work(i) })
	}
	all.Wait()
}

// wrk returns requests a second and MiB a second. Any error status spoils the run.
func wrk(seconds int, url string, more ...string) (rate, throughput float64) {
	args := append([]string{"-t2", fmt.Sprint("-c", clients), fmt.Sprint("-d", seconds), "--timeout", "30s", "-H", "Accept: " + accept}, more...)
	output := testkit.Must(exec.Command("wrk", append(args, url)...).Output())
	if regexp.MustCompile("Non-2xx").Match(output) {
		panic(string(output))
	}
	unit := regexp.MustCompile(`Transfer/sec:\s+[\d.]+(\w+)`).FindSubmatch(output)[1]
	return number(`Requests/sec:\s+([\d.]+)`, output), number(`Transfer/sec:\s+([\d.]+)`, output) * map[string]float64{"KB": 1.0 / 1024, "MB": 1, "GB": 1024}[string(unit)]
}
