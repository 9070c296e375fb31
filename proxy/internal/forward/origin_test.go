package forward

import (
	"net/http"
	"strings"
	"testing"

	"github.com/sealgate/sealgate/e2e/testkit"
)

func TestAnOriginHoldsNoRequest(t *testing.T) {
	part, isHeld := testkit.PartOfLongLine("a.io")
	header := http.Header{"Proxy-Authorization": {part}, "X-Forwarded-For": {part}, "Cookie": {part}}
	origin := newOrigin(&http.Request{Method: part, Host: part, Header: header}, testkit.Must(ParseTarget(part)))
	if isHeld() {
		t.Error("the request is kept")
	}
	if kept := origin.Request.Header; len(kept) != 2 || kept.Get("Proxy-Authorization") != "a.io" {
		t.Errorf("the header is %v", kept)
	}
}

func TestOnlyTheLastHopsAreKeptAndEachIsWhole(t *testing.T) {
	for _, hops := range []int{2, 3000} {
		header := http.Header{"X-Forwarded-For": {strings.Repeat("192.0.2.1,", hops) + "192.0.2.1", "10.0.0.100"}}
		kept := newOrigin(&http.Request{Header: header}, Target{}).Request.Header.Get("X-Forwarded-For")
		isWhole := strings.HasPrefix(kept, "192.0.2.1,") && strings.HasSuffix(kept, "192.0.2.1,10.0.0.100")
		if !isWhole || len(kept) > maxForwardedFor {
			t.Errorf("of %d hops, it keeps %q", hops, kept)
		}
	}
}
