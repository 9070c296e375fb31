package proxy_test

import (
	"context"
	"log/slog"
	"math"
	"net/http"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sealgate/sealgate/e2e/testkit"
	"github.com/sealgate/sealgate/proxy/internal/store"
	"github.com/sealgate/sealgate/trust"
)

func TestBlobsNeedAnAdmittedManifestInTheirRepository(t *testing.T) {
	r := newRig(t)
	good, bad := r.signed("v1", 64), r.repo.PushImage("bad")
	r.blob(good.Layer).is(404, "BLOB_UNKNOWN", "manifest through Sealgate first")
	r.pull("v1", good)
	r.tag("bad").denied()
	r.blob(bad.Layer).is(404)
	r.do(http.MethodHead, "blobs/"+bad.Layer.Digest.String()).is(404)
	r.blob(bad.Descriptor).is(404)
	r.asked(0, bad.Layer.Digest.String())

	// The other repository has the manifest and config, never the layer, and at first no signature.
	other := r.registry.Repository("team/app/other")
	other.PushBlob("", r.content(good.Config))
	other.PushBlob("", r.content(good.Layer))
	other.PushRaw("v1", good.MediaType, good.Raw)
	testkit.Check(other.Blobs().Delete(t.Context(), good.Layer))
	r.get("other/manifests/v1").denied()
	r.get("other/blobs/" + good.Layer.Digest.String()).is(404)
	r.key.Sign(other, good)
	r.reload()
	r.becomes(200, "other/manifests/v1")
	r.get("other/blobs/" + good.Layer.Digest.String()).is(404)
	r.get("other/blobs/" + good.Config.Digest.String()).serves(good.Config.Digest)
	r.asked(1, "GET", good.Config.Digest.String())
}

func TestIndexAdmitsItsChildren(t *testing.T) {
	r := newRig(t)
	index, stranger := r.repo.PushMultiPlatform("v1"), r.repo.PushImage("")
	first, second := index.Children[0], index.Children[1]
	r.key.Sign(r.repo, index)
	r.manifest(first).denied("pull its index")
	r.do(http.MethodHead, "manifests/v1").is(200)
	r.manifest(first).serves(first.Digest)
	r.blob(first.Layer).serves(first.Layer.Digest)
	r.asked(0, second.Digest.String())
	r.manifest(stranger).denied()

	r.restart()
	r.blob(second.Layer).serves(second.Layer.Digest)
	r.blob(stranger.Layer).is(404)

	r.key = testkit.NewCosignKey()
	r.rules(r.signedRule())
	r.becomes(403, "blobs/"+second.Layer.Digest.String())
	r.becomes(403, "manifests/"+first.Digest.String()).denied("not admitted through " + index.Digest.String())
}

func TestSignedChildAdmitsNothingAboveOrBesideIt(t *testing.T) {
	r := newRig(t)
	child, sibling := r.signed("", 64), r.repo.PushImage("")
	mixed, whole := r.repo.PushIndex("mixed", child, sibling), r.repo.PushIndex("whole", child)
	r.manifest(child).serves(child.Digest)
	r.manifest(whole).denied()

	rule := r.signedRule()
	rule.CheckChildren = true
	r.rules(rule)
	r.tag("whole").serves(whole.Digest)
	r.manifest(mixed).denied()
	r.becomes(403, "manifests/"+sibling.Digest.String())
}

func TestIndexMustGiveItsChildsSize(t *testing.T) {
	r := newRig(t)
	child := r.repo.PushImage("")
	child.Size++
	r.key.Sign(r.repo, r.repo.PushIndex("v1", child))
	r.tag("v1").is(200)
	r.manifest(child).denied()
	r.blob(child.Layer).is(404)
}

func TestPinnedIndexAdmitsOnlyWhatItLists(t *testing.T) {
	r := newRig(t)
	index := r.repo.PushMultiPlatform("v1")
	r.repo.PushImage("v2")
	r.rules(trust.Rule{Images: imagesNamed(rigApp + "@" + index.Digest.String()), AllowUnsigned: true})
	r.manifest(index.Children[0]).denied("pull its index")
	r.tag("v1").serves(index.Digest)
	r.manifest(index.Children[0]).is(200)
	r.tag("v2").denied("no rule matches")
}

func TestDenyByDigest(t *testing.T) {
	r := newRig(t)
	index := r.repo.PushMultiPlatform("v1")
	recalled, sibling := index.Children[0], index.Children[1]
	r.key.Sign(r.repo, index)
	r.key.Sign(r.repo, recalled)
	long := digest.SHA512.FromBytes(recalled.Raw)
	// The registry files nothing under SHA-512, and its failure to look must not hide the signature.
	r.intercept("sha512", func(w http.ResponseWriter, request *http.Request, _ http.Handler) {
		if strings.HasSuffix(request.URL.Path, "/manifests/"+long.String()) {
			_, _ = w.Write(recalled.Raw)
		} else {
			w.WriteHeader(http.StatusInternalServerError)
		}
	})
	r.tag(long.String()).serves(long).has("Docker-Content-Digest", long.String())
	r.blob(recalled.Layer).serves(recalled.Layer.Digest)

	for _, named := range []digest.Digest{recalled.Digest, long} {
		r.rules(trust.Rule{Images: imagesNamed("**@" + named.String()), Deny: "see INC-12"}, r.signedRule())
		r.tag("v1").serves(index.Digest)
		r.manifest(recalled).denied("INC-12")
		r.tag(long.String()).denied("INC-12")
		r.blob(recalled.Layer).denied("INC-12")
		r.blob(sibling.Layer).serves(sibling.Layer.Digest)
	}
	r.rules(trust.Rule{Images: imagesNamed("**@" + index.Digest.String()), Deny: "see INC-13"}, r.signedRule())
	r.becomes(403, "blobs/"+sibling.Layer.Digest.String())
	r.manifest(recalled).denied("INC-13", "listed by "+index.Digest.String())
}

func TestExactIdentityAdmitsTheDigestButNoOtherTag(t *testing.T) {
	r := newRig(t)
	index := r.repo.PushMultiPlatform("v1")
	child := index.Children[0]
	r.repo.PushRaw("latest", index.MediaType, index.Raw)
	r.repo.PushRaw("child", child.MediaType, child.Raw)
	r.requireSimple("matchExact").SignSimple(r.repo, index, rigApp+":v1")
	r.manifest(index).denied("signed for")
	r.tag("v1").serves(index.Digest)
	for range 2 {
		r.manifest(index).serves(index.Digest)
		r.blob(child.Layer).serves(child.Layer.Digest)
		r.becomes(403, "manifests/latest")
		r.becomes(403, "manifests/child")
		r.restart()
	}
	r.repo.PushImage("v1")
	r.believeNothing()
	r.becomes(403, "manifests/"+index.Digest.String())
}

func TestNoManifestIsVisitedTwice(t *testing.T) {
	r := newRig(t)
	levels := [][]testkit.Image{{r.repo.PushImage("")}}
	for range 6 {
		below := levels[len(levels)-1]
		levels = append(levels, []testkit.Image{
			r.repo.PushIndex("", below...), r.repo.PushIndex("", append(slices.Clone(below), below...)...),
		})
	}
	r.rules(r.auditRule())
	for _, image := range slices.Concat(levels...) {
		r.manifest(image).is(200)
	}
	r.options.Cache.StaleIfError = 0
	r.options.Policy = testkit.Must(trust.NewPolicy(r.signedRule()))
	r.believeNothing()
	top := levels[len(levels)-1][0]
	before := r.registry.Count("/manifests/", top.Digest.Encoded())
	r.becomes(403, "manifests/"+levels[0][0].Digest.String())
	r.asked(before+3, "/manifests/", top.Digest.Encoded()) // itself, its .sig tag and its fallback tag
}

func TestUpstreamCannotSwapAManifest(t *testing.T) {
	r := newRig(t)
	good, evil := r.signed("v1", 64), r.repo.PushImage("")
	r.intercept("/manifests/", func(w http.ResponseWriter, request *http.Request, next http.Handler) {
		if strings.Contains(request.URL.Path, "sha256-") {
			next.ServeHTTP(w, request)
			return
		}
		w.Header().Set("Docker-Content-Digest", good.Digest.String())
		_, _ = w.Write(evil.Raw)
	})
	r.tag("v1").denied(evil.Digest.String())
	r.manifest(good).is(502, "does not match")
}

func TestForgedCacheAdmitsNothing(t *testing.T) {
	r := newRig(t)
	index, good, evil := r.repo.PushMultiPlatform("index"), r.signed("v1", 64), r.repo.PushImage("evil")
	signature := r.key.Sign(r.repo, index)
	r.pull("v1", good)
	r.tag("index").is(200)

	ctx := context.Background()
	forger := testkit.Must(store.Open(store.Options{Dir: r.options.Cache.Dir, Limits: store.Limits{MaxSize: math.MaxInt64}, Log: slog.New(slog.DiscardHandler)}))
	defer forger.Close()
	for _, from := range []digest.Digest{evil.Digest, evil.Layer.Digest, ""} {
		for _, relation := range []store.Relation{store.ListedBy, store.About, store.Tagged, store.InRepository, store.Index} {
			for _, to := range []string{index.Digest.String(), good.Digest.String(), "v1", "..", ""} {
				forger.Link(ctx, store.Link{Repository: rigApp, From: from, Relation: relation, To: to})
			}
		}
	}
	forger.Link(ctx, store.Link{Repository: rigApp, From: evil.Digest, Relation: store.ListedBy, To: evil.Digest.String()})
	forger.PutDocument(ctx, evil.Digest, evil.Raw)
	forger.PutDocument(ctx, evil.Layer.Digest, r.content(evil.Layer))
	record := func(kind store.Kind, name string, item ocispec.Descriptor) {
		forger.PutRecord(ctx, store.Record{Key: store.Key{Repository: rigApp, Kind: kind, Name: name}, Checked: time.Now(), Items: []ocispec.Descriptor{item}})
	}
	record(store.KindTag, "forged", evil.Descriptor)
	record(store.KindTag, testkit.CosignTag(evil, "sig"), signature.Descriptor)
	record(store.KindReferrers, evil.Digest.String(), signature.Descriptor)
	record(store.KindManifest, good.Digest.String(), evil.Descriptor)
	testkit.Check(os.WriteFile(r.storedPath(index.Digest), r.repo.PushIndex("", evil).Raw, 0o600))

	r.restart()
	r.tag("forged").fails()
	r.becomes(403, "manifests/"+evil.Digest.String())
	r.blob(evil.Layer).fails()
	r.manifest(good).serves(good.Digest)
	r.tag("index").serves(index.Digest)
}

func TestReloadDropsVerdicts(t *testing.T) {
	r := newRig(t)
	image := r.signed("v1", 64)
	r.pull("v1", image)
	broken := r.options
	broken.Policy = nil
	if r.proxy.Load().Reload(broken) == nil {
		t.Error("options with no policy were accepted")
	}
	r.pull("v1", image)

	trusting := r.signedRule()
	r.key = testkit.NewCosignKey()
	r.rules(r.signedRule())
	for _, got := range []reply{r.blob(image.Layer), r.manifest(image), r.tag("v1")} {
		got.fails()
	}
	r.rules(trusting)
	r.pull("v1", image)
}
