package push

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sealgate/sealgate/proxy/internal/cache"
	"github.com/sealgate/sealgate/proxy/internal/evidence"
	"github.com/sealgate/sealgate/proxy/internal/login"
	"github.com/sealgate/sealgate/proxy/internal/memo"
	"github.com/sealgate/sealgate/proxy/internal/names"
	"github.com/sealgate/sealgate/signatures"
)

// A signing tool reads the manifest that it is to sign, and the signatures that it is to append to. The gate refuses
// both until the image is signed. So for a while a login may read a manifest that it has itself sent, by digest, and
// whatever parses as evidence about it. No verdict is made or changed.

const (
	readBackPeriod = time.Hour
	mostReadable   = 20_000
)

// ErrNotPushed means that reading back does not apply, so the gate's answer stands.
var ErrNotPushed = errors.New("this login has not pushed it")

type readable = memo.Map[item, permit]

// item is a manifest, or a blob of evidence, for one login in one repository.
type item struct {
	client     login.ID
	repository string
	digest     digest.Digest // empty for the note that the login has pushed anything there
	isBlob     bool
}

type permit struct {
	at                time.Time
	evidence, subject digest.Digest // for a blob: the manifest that lists it, and the pushed one that it is about
}

func newReadable() *readable { return memo.New[item, permit](mostReadable) }

func (p *Publisher) permitFor(i item) (permit, bool) {
	given, _ := p.readable.Get(i)
	return given, time.Since(given.at) < readBackPeriod
}

func (p *Publisher) item(d digest.Digest) item {
	return item{client: p.Remote.Login().ID, repository: p.Repository, digest: d}
}

func (p *Publisher) blobItem(d digest.Digest) item {
	blob := p.item(d)
	blob.isBlob = true
	return blob
}

// notePushed passes over the anonymous, who are everyone.
func (p *Publisher) notePushed(d digest.Digest) {
	if !p.Remote.Login().IsAnonymous() {
		p.readable.Set(p.item(d), permit{at: time.Now()})
		p.readable.Set(p.item(""), permit{at: time.Now()})
	}
}

// HasPushed reports whether the login has lately pushed the manifest.
func (p *Publisher) HasPushed(d digest.Digest) bool {
	_, found := p.permitFor(p.item(d))
	return found && d != ""
}

// view lets nothing stand in for the upstream: a signer that appends to an old list loses a signature.
func (p *Publisher) view() *cache.View { return p.Gate.Cache.View(cache.Strict, p.Gate.VerdictTTL) }

// ReadBack returns a manifest that the login has pushed, or one of evidence about such a manifest.
func (p *Publisher) ReadBack(ctx context.Context, reference string) (*signatures.Manifest, error) {
	if !p.mayConcernPush(reference) {
		return nil, ErrNotPushed
	}
	m, err := p.unlessRecalled(ctx, reference)
	if err != nil {
		return nil, err
	}
	if err := p.permitEvidence(ctx, m); err != nil && !p.HasPushed(digest.Digest(reference)) {
		return nil, err
	}
	return m, nil
}

func (p *Publisher) mayConcernPush(reference string) bool {
	if names.IsDigest(reference) { // only its content shows what it is about
		_, hasPushedAny := p.permitFor(p.item(""))
		return hasPushedAny
	}
	subject, isEvidence := p.Gate.Formats.SubjectOfTag(reference)
	return isEvidence && p.HasPushed(subject)
}

func (p *Publisher) unlessRecalled(ctx context.Context, reference string) (*signatures.Manifest, error) {
	m, err := p.view().Manifest(ctx, p.Repository, reference)
	if err != nil {
		return nil, err
	}
	image := signatures.Image{Repository: p.Repository, Manifest: m}
	if recalled, err := p.Gate.Judge.Recalled(ctx, p.Gate.Source(), image); recalled || err != nil {
		return nil, ErrNotPushed // the gate has said why
	}
	return m, nil
}

// permitEvidence lets the login read a manifest's blobs, if those are nothing but evidence about one that it may
// read back.
func (p *Publisher) permitEvidence(ctx context.Context, m *signatures.Manifest) error {
	if len(m.Layers) > signatures.MaxSignatures {
		return ErrNotPushed
	}
	read, err := p.Gate.Formats.Read(ctx, p.view(), p.Repository, m)
	if err != nil {
		return err
	}
	subjects := read.Subjects()
	i := slices.IndexFunc(subjects, p.HasPushed)
	if !read.Pure || i < 0 {
		return ErrNotPushed
	}
	if _, err := p.unlessRecalled(ctx, subjects[i].String()); err != nil {
		return err
	}
	for _, blob := range read.EvidenceBlobs() {
		p.readable.Set(p.blobItem(blob.Digest), permit{at: time.Now(), evidence: m.Digest, subject: subjects[i]})
	}
	return nil
}

// EvidenceBlob describes a blob of evidence whose manifest the login has read back, and still may.
func (p *Publisher) EvidenceBlob(ctx context.Context, d digest.Digest) (ocispec.Descriptor, error) {
	given, found := p.permitFor(p.blobItem(d))
	if !found || !p.HasPushed(given.subject) || p.Gate.RecallOfBlob(p.Repository, d) != nil {
		return ocispec.Descriptor{}, ErrNotPushed
	}
	m, err := p.unlessRecalled(ctx, given.evidence.String())
	if err != nil {
		return ocispec.Descriptor{}, err
	}
	if _, err := p.unlessRecalled(ctx, given.subject.String()); err != nil {
		return ocispec.Descriptor{}, err
	}
	blobs := m.Blobs()
	return blobs[slices.IndexFunc(blobs, func(blob ocispec.Descriptor) bool { return blob.Digest == d })], nil
}

// Referrers lists the evidence about a manifest that the login has pushed.
func (p *Publisher) Referrers(ctx context.Context, subject digest.Digest) (list []ocispec.Descriptor, _ error) {
	if !p.HasPushed(subject) {
		return nil, ErrNotPushed
	}
	if _, err := p.unlessRecalled(ctx, subject.String()); err != nil {
		return nil, err
	}
	listed, err := p.view().Referrers(ctx, p.Repository, subject)
	if err != nil {
		return nil, err
	}
	for _, referrer := range evidence.Digests(listed[:min(len(listed), evidence.MaxReferrers)]) {
		switch m, err := p.ReadBack(ctx, referrer); {
		case err == nil:
			list = append(list, evidence.Describe(m))
		case !errors.Is(err, ErrNotPushed) && !errors.Is(err, signatures.ErrNotFound):
			return nil, err
		}
	}
	return list, nil
}
