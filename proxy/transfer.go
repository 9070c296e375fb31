package proxy

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/Masterminds/semver/v3"
	"golang.org/x/sync/errgroup"

	"github.com/sealgate/sealgate/proxy/internal/archive"
	"github.com/sealgate/sealgate/proxy/internal/cache"
	"github.com/sealgate/sealgate/signatures"
	"github.com/sealgate/sealgate/trust"
)

var (
	// ErrRefused ends a transfer in which the policy refused an image.
	ErrRefused = errors.New("an image was refused")
	// ErrUndecided ends a transfer for which something could not be fetched.
	ErrUndecided = errors.New("not everything could be fetched")
)

// Selection chooses the images to export or prefetch.
type Selection struct {
	// Images may have a glob (app:v1.*) or a SemVer range (app:>=1.2 <2, app:~1.4) in place of the tag.
	Images      []string
	Platforms   []string // such as linux/amd64; none is all
	SkipRefused bool
}

// Progress follows a transfer. Its methods may be called from several goroutines.
type Progress interface {
	// Decided is called once for each image.
	Decided(*trust.Decision)
	// Planned adds to the bytes that are to be moved, and Moved to those that have been.
	Planned(bytes int64)
	Moved(bytes int64)
}

type noProgress struct{}

func (noProgress) Decided(*trust.Decision) {}
func (noProgress) Planned(int64)           {}
func (noProgress) Moved(int64)             {}

func orNone(progress Progress) Progress { return cmp.Or[Progress](progress, noProgress{}) }

// Summary says what a transfer did. It is returned even with an error.
type Summary struct {
	Images, Skipped int
	Signatures      int // and attestations
	Blobs           int
	Bytes           int64
	BaseBlobs       int // left to an earlier archive
}

type target struct{ repository, reference string }

// Expand returns the full names of the images that [Selection.Images] would choose.
func (p *Proxy) Expand(ctx context.Context, images []string) (names []string, err error) {
	targets, err := p.current.Load().expandAll(ctx, images)
	for _, t := range targets {
		separator := ":"
		if strings.Contains(t.reference, ":") {
			separator = "@"
		}
		names = append(names, t.repository+separator+t.reference)
	}
	return names, err
}

func (g *generation) expandAll(ctx context.Context, images []string) (targets []target, err error) {
	for _, image := range images {
		more, err := g.expand(ctx, image)
		if err != nil {
			return nil, err
		}
		targets = append(targets, slices.DeleteFunc(more, func(t target) bool { return slices.Contains(targets, t) })...)
	}
	return targets, nil
}

// expand turns an image, glob or range into references.
func (g *generation) expand(ctx context.Context, image string) ([]target, error) {
	name, selector := splitImage(image)
	isRange := strings.ContainsAny(selector, "<>=~^")
	if !isRange && !strings.ContainsAny(selector, "*?[") {
		repository, reference, err := g.names.parseImage(image)
		return []target{{repository, cmp.Or(reference, "latest")}}, err
	}
	repository, _, err := g.names.parseImage(name)
	if err != nil {
		return nil, err
	}
	var versions *semver.Constraints
	if isRange {
		versions, err = semver.NewConstraint(selector)
	} else {
		_, err = path.Match(selector, "")
	}
	if err != nil {
		return nil, fmt.Errorf("%w: %q is not a glob or a SemVer range: %w", ErrInvalidName, selector, err)
	}
	tags, err := g.cache.View(cache.Strict, 0).Tags(ctx, repository)
	if err != nil && !errors.Is(err, signatures.ErrNotFound) {
		return nil, fmt.Errorf("%w: the tags of %s: %w", ErrUndecided, repository, err)
	}
	var targets []target
	for _, tag := range tags {
		matches, _ := path.Match(selector, tag) // checked above
		if isRange {
			version, err := semver.NewVersion(tag)
			matches = err == nil && versions.Check(version)
		}
		if matches && validReference(tag) && !archive.IsEvidenceTag(tag) {
			targets = append(targets, target{repository, tag})
		}
	}
	if len(targets) == 0 {
		return nil, fmt.Errorf("%w: no tag of %s matches %s", ErrInvalidName, repository, selector)
	}
	return targets, nil
}

// gather judges the selected images and packs those that are served.
func (g *generation) gather(ctx context.Context, selection Selection, forExport bool, progress Progress, summary *Summary) ([]*archive.Parcel, error) {
	chosen, err := parsePlatforms(selection.Platforms)
	if err != nil {
		return nil, err
	}
	targets, err := g.expandAll(ctx, selection.Images)
	if err != nil {
		return nil, err
	}
	parcels, decisions := make([]*archive.Parcel, len(targets)), make([]*trust.Decision, len(targets))
	var group errgroup.Group
	group.SetLimit(4)
	for i, t := range targets {
		group.Go(func() error {
			decisions[i], parcels[i] = g.pack(ctx, t, chosen, forExport)
			progress.Decided(decisions[i])
			return nil
		})
	}
	_ = group.Wait() // no member fails
	for i, d := range decisions {
		summary.count(d, parcels[i])
	}
	return slices.DeleteFunc(parcels, func(p *archive.Parcel) bool { return p == nil }), outcomeError(decisions, selection.SkipRefused)
}

func (g *generation) pack(ctx context.Context, t target, chosen platforms, forExport bool) (*trust.Decision, *archive.Parcel) {
	d, m := g.admit(ctx, t.repository, t.reference)
	if m == nil {
		return d, nil
	}
	image := signatures.Image{Repository: t.repository, Manifest: m}
	if !strings.Contains(t.reference, ":") {
		image.Tag = t.reference
	}
	if err := chosen.check(m); err != nil {
		return overruled(d, err), nil
	}
	packer := g.packer(chosen)
	packer.SkipUnwanted = !forExport
	if forExport && (d.Via != "" || d.Tag != image.Tag) {
		if d = g.alone(ctx, packer.Source, image, d); !d.Serves() {
			return d, nil
		}
	}
	parcel, err := packer.Pack(ctx, image)
	if err != nil {
		return overruled(d, err), nil
	}
	return d, parcel
}

// alone judges an image as an import will: without the index, subject or tag that it was admitted through.
func (g *generation) alone(ctx context.Context, source signatures.Source, image signatures.Image, through *trust.Decision) *trust.Decision {
	ctx, cancel := context.WithTimeout(ctx, g.cache.Timeout)
	defer cancel()
	own := g.options.Policy.Decide(ctx, source, image)
	if (own.Serves() || own.Outcome == trust.Undecided) && !archive.IsEvidenceTag(image.Tag) {
		return own
	}
	return overruled(own, fmt.Errorf("%w: it is admitted only through %s; export that, with --platform if need be",
		signatures.ErrUnusable, cmp.Or(through.Via.String(), "the tag "+through.Tag)))
}

func (s *Summary) count(d *trust.Decision, parcel *archive.Parcel) {
	if !d.Serves() {
		s.Skipped++
		return
	}
	s.Images++
	s.Signatures += parcel.Signatures()
}

func (s *Summary) plan(items []archive.Item, progress Progress) {
	var bytes int64
	for _, item := range items {
		bytes += item.Size
	}
	s.Blobs, s.Bytes = s.Blobs+len(items), s.Bytes+bytes
	progress.Planned(bytes)
}

func outcomeError(decisions []*trust.Decision, skipRefused bool) (err error) {
	for _, d := range decisions {
		if d.Outcome == trust.Refused && !d.Serves() && !skipRefused {
			return ErrRefused
		} else if d.Outcome == trust.Undecided && !d.Serves() {
			err = ErrUndecided
		}
	}
	return err
}
