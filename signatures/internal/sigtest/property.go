package sigtest

import (
	"flag"
	"testing"
)

// FixSeed makes rapid's property tests repeatable, unless -rapid.seed chooses another seed.
func FixSeed(t testing.TB) {
	if seed := flag.Lookup("rapid.seed"); seed.Value.String() == "0" {
		ExpectError(t, seed.Value.Set("1"), "")
	}
}
