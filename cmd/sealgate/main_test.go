package main

import (
	"crypto/x509"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/opencontainers/go-digest"
	"github.com/rogpeppe/go-internal/testscript"
	"github.com/spf13/cobra"

	"github.com/sealgate/sealgate/e2e/testkit"
)

func TestMain(m *testing.M) { testscript.Main(m, map[string]func(){"sealgate": main}) }

// The scripts share a registry at $UPSTREAM, whose images they only read, and each has its own cache.
func TestScripts(t *testing.T) {
	registry, key := testkit.NewRegistry(t.TempDir()), testkit.NewCosignKey()
	t.Cleanup(registry.Close)
	registry.SetFault(testkit.Fail("/broken/", 500))
	app := registry.Repository("app")
	index := app.PushIndex("v1", app.PushSized("", "amd64", 64), app.PushSized("", "arm64", 64))
	key.SignBundle(app, index)
	key.Attest(app, index, "https://example.com/scan", `{"critical":1}`)
	app.PushImage("unsigned")
	hostile := app.PushImage("stranger")
	app.AddToTag(hostile, "sig", testkit.NewCosignKey().Layer(app, testkit.CosignPayload(hostile.Digest, "app", map[string]string{"note": "\x1b[2Jgone\nADMITTED"})))
	registry.Repository("trial").PushImage("v1")

	testscript.Run(t, testscript.Params{
		Dir: "testdata", RequireExplicitExec: true,
		Setup: func(env *testscript.Env) error {
			env.Setenv("UPSTREAM", registry.Host)
			env.Setenv("INDEX", index.Digest.String())
			env.Setenv("ARM", index.Children[1].Digest.String())
			env.Setenv("XDG_CACHE_HOME", env.WorkDir)
			env.Setenv("KEY", "key "+digest.FromBytes(testkit.Must(x509.MarshalPKIXPublicKey(key.Public()))).String())
			env.Setenv("HOME", env.WorkDir)
			testkit.Check(os.WriteFile(filepath.Join(env.WorkDir, "cosign.pub"), key.PEM(), 0o600))
			return os.WriteFile(filepath.Join(env.WorkDir, "sealgate.yaml"), []byte(`version: 1
upstreams: [{name: a.io, default: true, url: "`+registry.URL+`"}]
signers: {release: {cosign: {key: cosign.pub}}}
rules:
  - {images: [a.io/trial], require: release, mode: audit}
  - {images: [a.io/**], require: release}
`), 0o600)
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			// exits N ARGS... runs sealgate and checks its exact exit status.
			"exits": func(ts *testscript.TestScript, _ bool, args []string) {
				status := "exit status 0"
				if err := ts.Exec("sealgate", args[1:]...); err != nil {
					status = err.Error()
				}
				if status != "exit status "+args[0] {
					ts.Fatalf("got %s, want %s", status, args[0])
				}
			},
		},
	})
}

func TestEveryCommandHasAnExampleAndIsInTheManual(t *testing.T) {
	manual := string(testkit.Must(os.ReadFile("../../docs/commands.md")))
	var check func(*cobra.Command)
	check = func(cmd *cobra.Command) {
		for _, sub := range cmd.Commands() {
			if sub.Hidden {
				continue
			}
			if !strings.Contains(sub.Example, sub.CommandPath()) || !strings.Contains(manual, "`"+strings.TrimPrefix(sub.CommandPath(), "sealgate ")) {
				t.Errorf("%s lacks an example, or is not in docs/commands.md", sub.CommandPath())
			}
			check(sub)
		}
	}
	check(rootCommand())
}
