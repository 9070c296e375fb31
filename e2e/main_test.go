//go:build e2e

// Package e2e runs the built binary against real registries, clients and signing tools. The tests run in
// a network namespace of their own, so a client that falls back can reach only the test's registry.
package e2e

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/sealgate/sealgate/e2e/testkit"
)

const (
	binariesVariable = "SEALGATE_E2E_BINARIES"
	upstreamName     = "registry.example.com"
)

// binaries is the folder of what was built before the namespace was entered. It is empty outside one.
var binaries = os.Getenv(binariesVariable)

func TestMain(m *testing.M) {
	if binaries != "" || exec.Command("unshare", "-nm", "ip", "link", "set", "lo", "up").Run() != nil {
		os.Exit(m.Run())
	}
	if err := runIsolated(); err != nil {
		if !errors.As(err, new(*exec.ExitError)) {
			fmt.Fprintln(os.Stderr, err)
		}
		os.Exit(1)
	}
}

func runIsolated() error {
	dir := testkit.Must(os.MkdirTemp("", "e2e"))
	defer os.RemoveAll(dir)
	testkit.Check(os.Chmod(dir, 0o755))
	attached := func(command *exec.Cmd) error {
		command.Stdout, command.Stderr = os.Stdout, os.Stderr
		return command.Run()
	}
	if err := attached(exec.Command("go", "build", "-o", dir+"/", "../cmd/sealgate", "../examples/registry-plugin", "../examples/demo")); err != nil {
		return err
	}
	hosts := filepath.Join(dir, "hosts")
	testkit.Check(os.WriteFile(hosts, []byte("127.0.0.1 localhost "+upstreamName+"\n"), 0o644))
	// A process namespace too, so that nothing outlives the tests.
	inside := exec.Command("unshare", append([]string{"--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc", "sh", "-c",
		`ip link set lo up && mount --bind "$0" /etc/hosts && mount -t tmpfs run /run && "$@"; exit`, hosts}, os.Args...)...)
	for _, variable := range os.Environ() {
		if name, _, _ := strings.Cut(strings.ToLower(variable), "="); !strings.HasSuffix(name, "_proxy") {
			inside.Env = append(inside.Env, variable)
		}
	}
	inside.Env = append(inside.Env, binariesVariable+"="+dir, "GOPROXY=off")
	return attached(inside)
}

// need skips the test if the namespace or a tool is missing, or fails it under CI=true.
func need(t *testing.T, tools ...string) {
	t.Helper()
	missing := t.Skipf
	if os.Getenv("CI") == "true" {
		missing = t.Fatalf
	}
	if binaries == "" {
		missing("needs root, unshare and ip, for a network namespace")
	}
	for _, tool := range tools {
		if _, err := exec.LookPath(tool); err != nil {
			missing("needs %s; .ci/install provides it", tool)
		}
	}
}
