package trust

import (
	"flag"
	"os"
	"regexp"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

func TestMain(m *testing.M) {
	if err := flag.Set("rapid.seed", "1"); err != nil {
		panic(err)
	}
	os.Exit(m.Run())
}

func mustPattern(text string) Pattern {
	p, err := ParsePattern(text)
	if err != nil {
		panic(text + ": " + err.Error())
	}
	return p
}

func TestPatternMatches(t *testing.T) {
	for _, c := range []struct{ pattern, matches, nearest string }{
		{"a.io/team/app", "a.io/team/app", "a.io/team/app2"},
		{"a.io/team/*", "a.io/team/app", "a.io/team/app/deep"},
		{"a.io/team/**", "a.io/team/app/deep", "a.io/team"},
		{"a.io/team/**", "a.io/team/app", "a.io/teams/app"},
		{"a.io/**", "a.io/app", "a.io.evil.example/app"},
		{"*.a.io/**", "b.a.io/app", "evil.io/b.a.io/app"},
		{"a.io:5000/**", "a.io:5000/app", "a.io/app"},
		{"docker.io/alpine", "docker.io/library/alpine", "docker.io/alpine/git"},
		{"Index.Docker.io/library/*", "docker.io/library/alpine", "docker.io/other/alpine"},
	} {
		if p := mustPattern(c.pattern); !p.Matches(c.matches) || p.Matches(c.nearest) {
			t.Errorf("%s should match %s and not %s", c.pattern, c.matches, c.nearest)
		}
	}
}

func TestPatternMistakesAreNamed(t *testing.T) {
	for pattern, want := range map[string]string{
		"a.io/app:v1": "tag", "**:latest": "tag", "**nginx:1.*": "tag", "alpine": "registry and a path", "": "registry and a path", "https://a.io/**": "scheme",
		"a.io/App": "lower-case", "a.io/app?": "wildcards", "a.io/app/": "empty segment", "/app": "empty segment", "a.io/app@sha256:12": "digest", "a.io/app@": "digest",
	} {
		if _, err := ParsePattern(pattern); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want an error about %q", pattern, err, want)
		}
	}
}

func asRegexp(p Pattern) *regexp.Regexp {
	return regexp.MustCompile("^" + strings.NewReplacer(`\*\*`, "(?s:.*)", `\*`, "[^/\x00]*").Replace(regexp.QuoteMeta(p.glob)) + "$")
}

func TestCoveringPatternMatchesWhateverTheOtherDoes(t *testing.T) {
	patterns := rapid.StringMatching(`h\.io(/(a|b|\*|\*\*|a\*|\*b|a\*\*)){1,3}`)
	rapid.Check(t, func(t *rapid.T) {
		wide, narrow := mustPattern(patterns.Draw(t, "wide")), mustPattern(patterns.Draw(t, "narrow"))
		for _, name := range rapid.SliceOfN(rapid.StringMatching(`h\.io(/[ab]{1,2}){1,4}`), 50, 50).Draw(t, "names") {
			if narrow.Matches(name) != asRegexp(narrow).MatchString(name) {
				t.Fatalf("%s and its regular expression disagree on %s", narrow, name)
			}
			if wide.Covers(narrow) && narrow.Matches(name) && !wide.Matches(name) {
				t.Fatalf("%s is said to cover %s, but misses %s", wide, narrow, name)
			}
		}
	})
}

func FuzzPattern(f *testing.F) {
	f.Add("a.io/**/x*", "a.io/b/c/xy")
	f.Add("docker.io/alpine@sha256:"+strings.Repeat("0", 64), "docker.io/library/alpine")
	f.Fuzz(func(t *testing.T, text, name string) {
		p, err := ParsePattern(text)
		if err != nil || len(text) > 200 {
			return
		}
		if again, err := ParsePattern(p.String()); err != nil || again != p {
			t.Fatalf("%q does not survive printing: %v", text, err)
		}
		if p.Matches(name) != asRegexp(p).MatchString(name) {
			t.Fatalf("%s and its regular expression disagree on %q", p, name)
		}
	})
}
