package store

import (
	"context"
	"slices"
	"strings"

	"github.com/opencontainers/go-digest"
	"golang.org/x/sync/errgroup"
)

// recentLinks is how many links from one start are worth keeping close.
const recentLinks = 8

// Reach says where something is looked for.
type Reach int

// The reaches, the cheaper one first.
const (
	Local  Reach = iota // in memory and in the folder
	Shared              // in the bucket
)

// Link stores links, or has them count as used. When it returns, other replicas can see them. Only an [InRepository]
// link may come later, since the upstream can say the same.
func (s *Store) Link(ctx context.Context, links ...Link) {
	var awaited errgroup.Group
	awaited.SetLimit(32)
	for _, l := range links {
		set, member := l.set(), l.member()
		s.writeFailed(s.pulled.link(ctx, set, member))
		s.recent.Update(set, func(old []string) ([]string, bool) {
			others := slices.DeleteFunc(slices.Clone(old), func(m string) bool { return m == member })
			return append([]string{member}, others[:min(len(others), recentLinks-1)]...), true
		})
		send := func(ctx context.Context) error { return s.bucket.link(ctx, set, member) }
		switch {
		case s.bucket == nil || s.bucket.hasLink(set, member):
		case l.Relation == InRepository:
			s.sendLater(l.name(), 0, send)
		default:
			awaited.Go(func() error { return s.queue.now(ctx, l.name(), send) })
		}
	}
	_ = awaited.Wait() // the bucket reports its own failures
}

// Links returns the links that start at from, the most recent first. One that cannot be read is left out.
func (s *Store) Links(ctx context.Context, repository string, from digest.Digest, reach Reach) []Link {
	start := Link{Repository: repository, From: from}
	var members []string
	switch {
	case reach == Local:
		recent, _ := s.recent.Get(start.set())
		pulled, _ := s.pulled.members(ctx, start.set())
		imported, _ := s.imported.members(ctx, start.set())
		members = slices.Concat(recent, pulled, imported)
	case s.bucket != nil:
		members, _ = s.bucket.members(ctx, start.set())
		// The likeliest are kept, so that what was served through them outlasts the bucket's outage.
		for _, member := range slices.Backward(members[:min(len(members), recentLinks)]) {
			s.writeFailed(s.pulled.link(ctx, start.set(), member))
		}
	}
	var links []Link
	seen := map[string]bool{}
	for _, member := range members {
		if !seen[member] {
			seen[member] = true
			links = append(links, start.withMember(member))
		}
	}
	return links
}

// InRepository reports whether the repository is known to have the blob. Content is stored once for all
// repositories, so having the bytes is not enough.
func (s *Store) InRepository(ctx context.Context, repository string, blob digest.Digest) bool {
	link := Link{Repository: repository, From: blob, Relation: InRepository}
	if touch(s.pulled.path(link.name())) == nil || s.imported.has(link.name()) {
		return true
	}
	for _, reach := range []Reach{Local, Shared} {
		if slices.Contains(s.Links(ctx, repository, blob, reach), link) {
			s.writeFailed(s.pulled.link(ctx, link.set(), link.member()))
			return true
		}
	}
	return false
}

// NoteSent records that a repository's upstream has sent a blob's bytes.
func (s *Store) NoteSent(ctx context.Context, repository string, blob digest.Digest) {
	s.Link(ctx,
		Link{Repository: repository, From: blob, Relation: InRepository},
		Link{Repository: hostOf(repository), From: blob, Relation: InRepository})
}

// SentBy reports whether a repository's upstream has sent a blob's bytes, for any of its repositories.
func (s *Store) SentBy(ctx context.Context, repository string, blob digest.Digest) bool {
	return s.InRepository(ctx, hostOf(repository), blob)
}

func hostOf(repository string) string {
	host, _, _ := strings.Cut(repository, "/")
	return host
}
