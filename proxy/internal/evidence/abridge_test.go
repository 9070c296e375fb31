package evidence

import (
	"encoding/json"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/opencontainers/go-digest"

	"github.com/sealgate/sealgate/signatures"
)

func TestOnlyAnOversizedClaimIsAbridged(t *testing.T) {
	d := digest.FromString("image")
	usual := signatures.Claim{Subjects: slices.Repeat([]digest.Digest{d}, 1024), Reference: "a.io/app", Annotations: map[string]string{"env": "prod"}}
	if got := abridged(usual, 100); !reflect.DeepEqual(got, usual) {
		t.Errorf("got %+v", got)
	}
	long := strings.Repeat("a", 1<<20)
	huge := signatures.Claim{Subjects: usual.Subjects, PredicateType: long, Reference: long, Key: long, Annotations: map[string]string{}}
	for i := range 1000 {
		huge.Annotations[fmt.Sprint(i)] = long
	}
	got := abridged(huge, signatures.MaxSignatures)
	if text, _ := json.Marshal(got); len(text) > 20<<10 || got.Subjects[0] != d {
		t.Errorf("%d bytes are kept, about %s", len(text), got.Subjects[0])
	}
}
