package proxy

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"strings"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"
	"golang.org/x/sync/errgroup"

	"github.com/sealgate/sealgate/proxy/internal/archive"
	"github.com/sealgate/sealgate/proxy/internal/store"
	"github.com/sealgate/sealgate/signatures"
	"github.com/sealgate/sealgate/trust"
)

// ImportOptions say what to import.
type ImportOptions struct {
	Input string // a tar file or a folder
	// Name is the repository, perhaps with a tag, under which to file another tool's layout.
	Name     string
	Progress Progress
}

// Import checks an archive's digests, judges each image in it by this proxy's own policy, and keeps those
// that are admitted until they are removed. Each image appears whole or not at all, and one that is
// refused or incomplete does not keep the others out.
func (p *Proxy) Import(ctx context.Context, options ImportOptions) (summary Summary, err error) {
	run := &importRun{generation: p.current.Load(), progress: orNone(options.Progress), kept: map[digest.Digest]int64{}}
	var naming archive.Naming
	if options.Name != "" {
		if naming.Repository, naming.Tag, err = run.names.parseImage(options.Name); err != nil {
			return summary, err
		} else if strings.Contains(naming.Tag, ":") {
			return summary, fmt.Errorf("%w: the name to file a layout under has a tag or none, not a digest", ErrInvalidName)
		}
	}
	reader, err := archive.Open(options.Input)
	if err != nil {
		return summary, err
	}
	defer reader.Close()
	if run.source, err = reader.Source(ctx, run.gate.Formats, naming, p.store.Document); err != nil {
		return summary, fmt.Errorf("%s: %w", options.Input, err)
	}
	if run.importer, err = p.store.Importer(); err != nil {
		return summary, err
	}
	defer run.importer.Close()

	var decisions []*trust.Decision
	var parcels []*archive.Parcel
	var items []archive.Item
	for _, entry := range run.source.Images {
		d, parcel := run.judge(ctx, entry)
		if decisions, parcels = append(decisions, d), append(parcels, parcel); parcel != nil {
			items = append(items, parcel.Items()...)
		}
	}
	summary.plan(archive.Distinct(items), run.progress)
	incomplete := false
	for i, parcel := range parcels {
		if parcel != nil {
			if err := run.keep(ctx, parcel); err != nil {
				decisions[i], incomplete = overruled(decisions[i], err), true
			}
		}
		summary.count(decisions[i], parcel)
		run.progress.Decided(decisions[i])
	}
	if incomplete {
		_, _, err = run.importer.Remove(context.WithoutCancel(ctx), func(*store.Pin) bool { return false })
	}
	return summary, errors.Join(outcomeError(decisions, false), err)
}

type importRun struct {
	*generation
	source   *archive.Source
	importer *store.Importer
	progress Progress
	kept     map[digest.Digest]int64 // the sizes of what this run has checked and stored
}

func (r *importRun) judge(ctx context.Context, entry archive.Entry) (*trust.Decision, *archive.Parcel) {
	d := &trust.Decision{Repository: entry.Repository, Tag: entry.Tag, Digest: entry.Digest}
	host, path, _ := strings.Cut(entry.Repository, "/")
	switch {
	case !validPath(path) || trust.Repository(host, path) != entry.Repository || entry.Digest.Validate() != nil ||
		entry.Tag != "" && (!validReference(entry.Tag) || strings.Contains(entry.Tag, ":") || archive.IsEvidenceTag(entry.Tag)):
		return overruled(d, fmt.Errorf("%w: its name is malformed", signatures.ErrUnusable)), nil
	case r.cache.Remotes[host] == nil:
		return overruled(d, fmt.Errorf("%w: no upstream named %s is configured, so it could not be pulled", signatures.ErrUnusable, host)), nil
	}
	m, err := r.source.Manifest(ctx, entry.Repository, entry.Digest.String())
	if err == nil {
		err = r.source.CheckEvidence(entry)
	}
	if err != nil {
		return overruled(d, err), nil
	}
	image := signatures.Image{Repository: entry.Repository, Tag: entry.Tag, Manifest: m}
	deciding, cancel := context.WithTimeout(ctx, r.cache.Timeout)
	defer cancel()
	if d = r.options.Policy.Decide(deciding, r.source, image); !d.Serves() {
		return d, nil
	}
	packer := archive.Packer{Source: r.source, Formats: r.gate.Formats, Policy: r.options.Policy,
		Wanted: func(_ *signatures.Manifest, child ocispec.Descriptor) bool {
			return !slices.Contains(entry.Omitted, child.Digest)
		}}
	parcel, err := packer.Pack(ctx, image)
	if err != nil {
		return overruled(d, err), nil
	}
	return d, parcel
}

func (r *importRun) keep(ctx context.Context, parcel *archive.Parcel) error {
	items := slices.DeleteFunc(archive.Distinct(parcel.Items()), func(item archive.Item) bool {
		size, ok := r.kept[item.Digest]
		return ok && size == item.Size
	})
	group, copying := errgroup.WithContext(ctx)
	group.SetLimit(parallelBlobs)
	for _, item := range items {
		group.Go(func() error { return r.keepItem(copying, item) })
	}
	if err := group.Wait(); err != nil {
		return err
	}
	for _, item := range items {
		r.kept[item.Digest] = item.Size
	}
	return r.importer.Commit(ctx, parcel.Pin(r.gate.Links))
}

func (r *importRun) keepItem(ctx context.Context, item archive.Item) error {
	if item.Data != nil {
		return r.importer.Put(item.Descriptor, &countingReader{ctx, bytes.NewReader(item.Data), r.progress})
	}
	content, err := r.source.OpenBlob(item.Digest)
	if err == nil {
		defer content.Close()
		if err = r.importer.Put(item.Descriptor, &countingReader{ctx, content, r.progress}); errors.Is(err, store.ErrDamaged) {
			return fmt.Errorf("%w: %w", archive.ErrDamaged, err)
		}
		return err
	}
	if errors.Is(err, fs.ErrNotExist) && r.source.Base(item.Digest) != "" {
		defer r.progress.Moved(item.Size)
		err = r.importer.Adopt(ctx, item.Descriptor)
	}
	if errors.Is(err, fs.ErrNotExist) {
		return r.source.MissingBlob(item.Digest)
	}
	return err
}

type countingReader struct {
	ctx      context.Context
	reader   io.Reader
	progress Progress
}

func (r *countingReader) Read(p []byte) (int, error) {
	if err := r.ctx.Err(); err != nil {
		return 0, err
	}
	n, err := r.reader.Read(p)
	r.progress.Moved(int64(n))
	return n, err
}
