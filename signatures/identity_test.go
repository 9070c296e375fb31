package signatures_test

import (
	"testing"

	"pgregory.net/rapid"

	"github.com/sealgate/sealgate/signatures"
	"github.com/sealgate/sealgate/signatures/internal/sigtest"
)

type id = signatures.Identity

func TestIdentityMatch(t *testing.T) {
	const app = "docker.io/library/app"
	m := sigtest.NewImage("app").Manifest
	own, other := "@"+m.Digest.String(), "@"+sigtest.NewImage("other").Manifest.Digest.String()
	remap := func(prefix, signed string) id { return id{Type: "remapIdentity", Prefix: prefix, SignedPrefix: signed} }
	type refs = []string
	for _, c := range []struct {
		identity         id
		tag              string
		accepts, refuses refs
	}{
		{id{}, "v1", refs{app + ":v1", "app:v1", "index.docker.io/app:v1"}, refs{app + ":v2", app, app + own, app + ":v1" + own, app + "2:v1", "quay.io/library/app:v1", "", "APP:v1"}},
		{id{}, "latest", refs{app + ":latest"}, refs{app}},
		{id{Type: "matchRepoDigestOrExact"}, "", refs{app + ":v2", app + own}, refs{app, app + "/sub:v1"}},
		{id{Type: "matchExact"}, "v1", refs{app + ":v1"}, refs{app + ":v2", app + own}},
		{id{Type: "matchExact"}, "", refs{app + own}, refs{app + ":v1", app + other, app}},
		{id{Type: "matchRepository"}, "v1", refs{app, app + ":v2", app + other}, refs{app + "2:v1", app + "/sub:v1"}},
		{id{Type: "exactReference", DockerReference: "a.example/x:1"}, "", refs{"a.example/x:1"}, refs{"a.example/x:2", "a.example/x", app + own}},
		{id{Type: "exactRepository", DockerRepository: "a.example/x"}, "v1", refs{"a.example/x", "a.example/x:9"}, refs{"a.example/xy:v1", app + ":v1"}},
		{remap("docker.io", "a.example:5000"), "v1", refs{"a.example:5000/library/app:v1"}, refs{app + ":v1", "a.example:5000/library/app:v2"}},
		{remap("docker.io/library", "a.example/x"), "", refs{"a.example/x/app:v7"}, refs{app + ":v7", "a.example/x/app"}},
		{remap(app, "a.example/x"), "v1", refs{"a.example/x:v1"}, refs{app + ":v1"}},
		{remap("docker.io/lib", "a.example/x"), "v1", refs{app + ":v1"}, refs{"a.example/xrary/app:v1"}},
	} {
		sigtest.ExpectError(t, c.identity.Validate(), "")
		for want, claims := range map[bool]refs{true: c.accepts, false: c.refuses} {
			for _, claimed := range claims {
				if err := c.identity.Match(signatures.Image{Repository: app, Tag: c.tag, Manifest: m}, claimed); (err == nil) != want {
					t.Errorf("%+v, tag %q, signed for %q: got %v", c.identity, c.tag, claimed, err)
				}
			}
		}
	}
}

func TestIdentityValidate(t *testing.T) {
	for identity, want := range map[id]string{
		{Type: "any"}: "unknown type",
		{Type: "exactReference", DockerReference: "a.example/x"}:                    "tag or digest",
		{Type: "exactRepository"}:                                                   "needs a dockerRepository",
		{Type: "remapIdentity", Prefix: "a.example"}:                                "needs prefix",
		{Type: "remapIdentity", Prefix: "a.example/x:1", SignedPrefix: "b.example"}: "needs prefix",
		{DockerRepository: "a.example/x"}:                                           "does not use",
	} {
		sigtest.ExpectError(t, identity.Validate(), want)
	}
}

func TestMatchingTypesNeverCrossRepositories(t *testing.T) {
	sigtest.FixSeed(t)
	repositories := rapid.StringMatching(`[ab]\.example(:1)?(/[ab]{1,2}){1,2}`)
	rapid.Check(t, func(t *rapid.T) {
		image := sigtest.NewImage("app")
		image.Repository = repositories.Draw(t, "pulled")
		identity := id{Type: rapid.SampledFrom([]string{"", "matchExact", "matchRepository"}).Draw(t, "type")}
		signed := rapid.OneOf(repositories, rapid.Just(image.Repository)).Draw(t, "signed")
		if err := identity.Match(image, signed+":v1"); (err == nil) != (signed == image.Repository) {
			t.Fatalf("got %v", err)
		}
	})
}
