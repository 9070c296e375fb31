package judge

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"
	"golang.org/x/sync/errgroup"

	"github.com/sealgate/sealgate/signatures"
)

// absentRecheck is how long an upstream gets to say again that it lacks a recalled manifest.
const absentRecheck = time.Second

// child is an entry of a recalled index.
type child struct {
	digest     digest.Digest
	mayBeIndex bool
}

// listing is all that a recalled manifest lists, at any depth. With an error it may be only a part.
type listing struct {
	manifests []digest.Digest
	err       error
	personal  bool // only this login was told that a part is absent
}

// absence is the upstream's word that it lacks a recalled manifest.
type absence struct {
	at       time.Time
	personal bool
}

func (absence) Weight() int        { return 400 }
func (a absence) IsPersonal() bool { return a.personal }

func (s *search) restsOnPersonalListing() bool {
	return slices.ContainsFunc(slices.Collect(maps.Values(s.listings)), func(l listing) bool { return l.personal })
}

func (s *search) readListings(ctx context.Context, candidates []*recall) {
	var unread []*recall
	for _, r := range candidates {
		if _, known := s.listings[r]; !known && r.pattern.Matches(s.repository) {
			unread = append(unread, r)
		}
	}
	read := make([]listing, len(unread))
	var group errgroup.Group
	group.SetLimit(16)
	for i, r := range unread {
		group.Go(func() error {
			read[i] = s.readListing(ctx, r)
			return nil
		})
	}
	_ = group.Wait() // no member fails
	for i, r := range unread {
		s.listings[r] = read[i]
	}
}

func (s *search) readListing(ctx context.Context, r *recall) (all listing) {
	seen := map[digest.Digest]bool{r.digest: true}
	for queue := []digest.Digest{r.digest}; len(queue) > 0; queue = queue[1:] {
		children, personal, err := s.childrenOf(ctx, r, queue[0])
		all.err, all.personal = errors.Join(all.err, err), all.personal || personal
		for _, child := range children {
			if !seen[child.digest] {
				seen[child.digest] = true
				all.manifests = append(all.manifests, child.digest)
				if child.mayBeIndex {
					queue = append(queue, child.digest)
				}
			}
		}
	}
	return all
}

// childrenOf returns nothing for a manifest that is neither stored nor to be had from the upstream.
func (s *search) childrenOf(ctx context.Context, r *recall, d digest.Digest) (_ []child, personal bool, _ error) {
	if children, found := s.recalls.lookUp(d); found {
		return children, false, nil
	}
	if m, stored := s.source.Stored(ctx, s.repository, d); stored {
		return s.learn(ctx, d, m), false, nil
	}
	if children, found := s.recalls.noteMissing(d); found || !r.fetch { // by another request, just now
		return children, false, nil
	}
	where := subject{repository: s.repository, digest: d}
	last, wasAbsent := s.recalls.absent.Get(s.source.Login(), where)
	if wasAbsent && time.Since(last.at) < s.recalls.ttl {
		return nil, last.personal, nil
	}
	if wasAbsent { // a recalled image is often deleted, and an outage must not then close its whole repository
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, absentRecheck)
		defer cancel()
	}
	m, term, err := s.source.Manifest(ctx, s.repository, d.String())
	switch {
	case err == nil:
		return s.learn(ctx, d, m), false, nil
	case wasAbsent, errors.Is(err, signatures.ErrNotFound), errors.Is(err, signatures.ErrUnusable):
		s.recalls.absent.Set(s.source.Login(), where, absence{at: time.Now(), personal: term.Personal})
		return nil, term.Personal, nil
	}
	return nil, false, err
}

func (s *search) learn(ctx context.Context, d digest.Digest, m *signatures.Manifest) []child {
	if m.IsIndex() {
		s.source.KeepRecalled(ctx, d, m)
	}
	return s.recalls.learn(d, m)
}

// KeepRecalled keeps every recalled index that the source has at hand, before it loses any.
func (j *Judge) KeepRecalled(ctx context.Context, source Source) {
	for _, r := range slices.Concat(j.recalls.enforced, j.recalls.onTrial) {
		j.newSearch(source, "").readListing(ctx, &recall{digest: r.digest})
	}
}

func (r *recalls) lookUp(d digest.Digest) ([]child, bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	children, found := r.found[d]
	return children, found
}

// learn keeps what a recalled manifest lists.
func (r *recalls) learn(d digest.Digest, m *signatures.Manifest) (children []child) {
	for _, entry := range m.Children() {
		if entry.Digest.Validate() == nil {
			children = append(children, child{digest: entry.Digest, mayBeIndex: mayBeIndex(entry)})
		}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.missing[d] && len(children) > 0 {
		r.discoveries.Add(1)
	}
	delete(r.missing, d)
	r.found[d] = children
	return children
}

func mayBeIndex(entry ocispec.Descriptor) bool {
	return entry.MediaType == "" || (&signatures.Manifest{MediaType: entry.MediaType}).IsIndex()
}

func (r *recalls) noteMissing(d digest.Digest) ([]child, bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	children, found := r.found[d]
	r.missing[d] = !found
	return children, found
}
