package trust

import (
	"context"
	"encoding/json"
	"fmt"
	"testing"

	"github.com/opencontainers/go-digest"

	"github.com/sealgate/sealgate/signatures"
)

// nest is indexes that each list the next, down to one image. It has each manifest's scans and signature.
type nest struct {
	signatures.Source
	manifests map[string]*signatures.Manifest
	evidence  map[digest.Digest]gappy
}

func newNest(outermostFirst ...gappy) (*nest, *signatures.Manifest) {
	n, m := &nest{manifests: map[string]*signatures.Manifest{}, evidence: map[digest.Digest]gappy{}}, app.Manifest
	for i := len(outermostFirst) - 1; ; i-- {
		n.manifests[m.Digest.String()], n.evidence[m.Digest] = m, outermostFirst[i]
		if i == 0 {
			return n, m
		}
		m = manifest(fmt.Sprintf(`"manifests":[%s]`, must(json.Marshal(m.Descriptor()))))
	}
}

func (n *nest) Manifest(_ context.Context, _, reference string) (*signatures.Manifest, error) {
	return n.manifests[reference], nil
}

func (*nest) Facts() signatures.Facts { return signatures.Facts{} }

func (n *nest) Verify(ctx context.Context, s signatures.Source, image signatures.Image, report func(signatures.Finding)) {
	n.evidence[image.Manifest.Digest].Verify(ctx, s, image, report)
}

func (n *nest) VerifyAttestations(ctx context.Context, s signatures.Source, image signatures.Image, kind string,
	accept func([]byte) error, report func(signatures.Finding),
) {
	n.evidence[image.Manifest.Digest].VerifyAttestations(ctx, s, image, kind, accept, report)
}

func TestAnIndexsScanIsNeverOutweighedByItsEntries(t *testing.T) {
	scanned := func(statement string) gappy { return gappy{scripted{statements: []string{statement}}} }
	none, failing, undated := gappy{}, scanned(scan(2, 1)), scanned(`{"predicate":{"critical":0}}`)
	olderClean, newerClean := scanned(scan(1, 0)), scanned(scan(3, 0))
	outOfReach := gappy{scripted{findings: []signatures.Finding{down}}}
	for name, c := range map[string]struct {
		outermostFirst []gappy
		want           Outcome
	}{
		"none on the index":        {[]gappy{none, olderClean}, Admitted},
		"none on either index":     {[]gappy{none, none, olderClean}, Admitted},
		"none at all":              {[]gappy{none, none}, Refused},
		"the entry's fails":        {[]gappy{none, failing}, Refused},
		"it fails":                 {[]gappy{failing, olderClean}, Refused},
		"it fails, and is older":   {[]gappy{failing, newerClean}, Refused},
		"it fails, two above":      {[]gappy{failing, none, olderClean}, Refused},
		"the inner index's fails":  {[]gappy{none, failing, olderClean}, Refused},
		"the inner index's passes": {[]gappy{failing, olderClean, none}, Refused},
		"out of reach":             {[]gappy{outOfReach, olderClean}, Undecided},
		"out of reach, two above":  {[]gappy{outOfReach, none, olderClean}, Undecided},
		"undated":                  {[]gappy{undated, olderClean}, Undecided},
	} {
		n, index := newNest(c.outermostFirst...)
		inList := must(All(signer("release", verified("r")), must(Any(newestScan(n), signer("other", rejected)))))
		for _, require := range []Requirement{newestScan(n), inList} {
			for _, checkChildren := range []bool{true, false} {
				policy := must(NewPolicy(rule("**", Rule{Require: require, CheckChildren: checkChildren, PerPlatform: !checkChildren})))
				if d := policy.Decide(t.Context(), n, signatures.Image{Repository: app.Repository, Manifest: index}); d.Outcome != c.want {
					t.Errorf("%s, with checkChildren %t: %s, want %s", name, checkChildren, d.Message(), c.want)
				}
			}
		}
	}
}

func TestAnEntrysSignatureMakesUpForAnIndexsThatIsOutOfReach(t *testing.T) {
	outOfReach := gappy{scripted{findings: []signatures.Finding{down}}}
	for want, finding := range map[Outcome]signatures.Finding{Admitted: verified("k"), Undecided: rejected} {
		n, index := newNest(outOfReach, gappy{scripted{findings: []signatures.Finding{finding}}})
		policy := must(NewPolicy(rule("**", Rule{Require: must(All(Signer{"release", n})), CheckChildren: true})))
		if d := policy.Decide(t.Context(), n, signatures.Image{Repository: app.Repository, Manifest: index}); d.Outcome != want {
			t.Errorf("%s, want %s", d.Message(), want)
		}
	}
}
