package middleware

import (
	"crypto/sha256"
	"fmt"
	"log/slog"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/sealgate/sealgate/e2e/testkit"
	"github.com/sealgate/sealgate/proxy"
	"github.com/sealgate/sealgate/trust"
)

// unflushedLog forgets no admission, since nothing flushes it.
func unflushedLog(t *testing.T) *AuditLog {
	a := &AuditLog{path: filepath.Join(t.TempDir(), "audit"), log: slog.Default(), counts: map[admission]*repeats{}}
	testkit.Check(a.reopen())
	t.Cleanup(func() { a.file.Close() })
	return a
}

func admissionOf(name string) *Request {
	d := &trust.Decision{Repository: name, Outcome: trust.Admitted}
	event := proxy.Event{Kind: proxy.KindManifest, Repository: name, Reference: name, User: name, Decision: d}
	return &Request{Event: event, Client: name, Method: name, Address: name}
}

func TestACoalescedAdmissionHoldsNoRequest(t *testing.T) {
	a := unflushedLog(t)
	name, isHeld := testkit.PartOfLongLine("a.io/app")
	a.Observe(admissionOf(name))
	if held := isHeld(); held || len(a.counts) != 1 {
		t.Errorf("%d admissions are kept; is the request too? %v", len(a.counts), held)
	}
	if a.Observe(admissionOf(strings.Repeat("n", maxCoalescedText))); len(a.counts) != 1 {
		t.Error("an admission with long names is kept")
	}
}

func TestAnIdentityHoldsNoPassword(t *testing.T) {
	name, isHeld := testkit.PartOfLongLine("ci")
	client := new(Authenticator).grant(name, nil, time.Now())
	if isHeld() {
		t.Error("the name keeps the rest of the login")
	}
	runtime.KeepAlive(client)
}

func TestLongNamesAreRememberedInFewerNumbers(t *testing.T) {
	const logins = 1000
	for length, wantAll := range map[int]bool{usualName - 1: true, 20 << 10: false} {
		a := testkit.Must(NewAuthenticator(AuthOptions{Htpasswd: []byte{}}))
		client := &identity{name: strings.Repeat("n", length)}
		for i := range logins {
			a.remembered.Set(sha256.Sum256(fmt.Append(nil, i)), client)
		}
		a.remembered.CleanUp()
		if kept := a.remembered.EstimatedSize(); (kept == logins) != wantAll || kept*length > maxRemembered*usualName {
			t.Errorf("%d names of %d bytes are kept", kept, length)
		}
	}
}
