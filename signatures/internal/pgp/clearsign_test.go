package pgp

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sealgate/sealgate/e2e/testkit"
	"github.com/sealgate/sealgate/signatures/internal/sigtest"
)

func TestClearSigned(t *testing.T) {
	key := testkit.NewPGPKey("a")
	ring, file := testkit.Must(ParseKeyring(key.Armored())), string(key.ClearSign([]byte("one\n-two")))
	for _, c := range []struct{ name, file, want string }{
		{"as signed", file, ""},
		{"converted to CRLF", strings.ReplaceAll(file, "\n", "\r\n"), ""},
		{"text around it", "before\n" + file + "after\n", ""},
		{"altered", strings.Replace(file, "one\n", "One\n", 1), "does not match"},
		{"text among the headers", strings.Replace(file, "Hash:", "Note: x\nHash:", 1), "not a clear-signed text"},
		{"two texts", file + file, "more than one"},
		{"unsigned", "one\n-two", "not a clear-signed text"},
	} {
		t.Run(c.name, func(t *testing.T) {
			m, err := ParseClearSigned([]byte(c.file))
			if err == nil {
				_, err = ring.Verify(m, time.Now())
			}
			sigtest.ExpectError(t, err, c.want)
			if err == nil && string(m.Untrusted) != "one\r\n-two" {
				t.Errorf("got %q", m.Untrusted)
			}
		})
	}
}

// newGPG returns a function that runs gpg with a new key in a home of its own.
func newGPG(t *testing.T) func(input []byte, args ...string) []byte {
	if _, err := exec.LookPath("gpg"); err != nil {
		if os.Getenv("CI") == "true" {
			t.Fatal(err)
		}
		t.Skip("gpg is not installed")
	}
	home := testkit.Must(os.MkdirTemp("", "gpg")) // short, for the agent's socket
	t.Cleanup(func() {
		_ = exec.Command("gpgconf", "--homedir", home, "--kill", "gpg-agent").Run() // the agent also ends when its home goes
		os.RemoveAll(home)
	})
	testkit.Check(os.WriteFile(filepath.Join(home, "gpg.conf"), []byte("batch\ndisable-dirmngr\n"), 0o600))
	gpg := func(input []byte, args ...string) []byte {
		var messages bytes.Buffer
		command := exec.Command("gpg", slices.Concat([]string{"--homedir", home}, args)...)
		command.Stdin, command.Stderr = bytes.NewReader(input), &messages
		output, err := command.Output()
		if err != nil {
			t.Fatalf("gpg %v: %v\n%s", args, err, &messages)
		}
		return output
	}
	gpg(nil, "--passphrase", "", "--quick-generate-key", "test@example.com", "ed25519", "sign", "never")
	return gpg
}

func TestAgreesWithGPG(t *testing.T) {
	gpg := newGPG(t)
	ring := testkit.Must(ParseKeyring(gpg(nil, "--export", "--armor")))
	for _, input := range []string{"a\nb\n", "a\nb", "a \t\nb  \n", "a\r\nb\r\n", "a\r\nb", "a\r\nb\nc\r\n", "a\n\n", "-a\nFrom b\n"} {
		file := gpg([]byte(input), "--clearsign")
		m, extracted := testkit.Must(ParseClearSigned(file)), gpg(file, "--decrypt")
		if !bytes.Equal(m.Extracted(), extracted) {
			t.Errorf("from %q, gpg extracts %q and Sealgate %q", input, extracted, m.Extracted())
		}
		for _, m := range []*Message{
			m,
			testkit.Must(ParseMessage(gpg([]byte(input), "--sign"))),
			testkit.Must(ParseDetached(gpg(extracted, "--detach-sign", "--armor"), extracted)),
			testkit.Must(ParseDetached(gpg(extracted, "--detach-sign", "--textmode"), extracted)),
		} {
			if _, err := ring.Verify(m, time.Now()); err != nil {
				t.Errorf("%q: %v", input, err)
			}
		}
	}
}
