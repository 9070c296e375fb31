package gate

import (
	"context"
	"slices"
	"sync"

	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sealgate/sealgate/proxy/internal/store"
	"github.com/sealgate/sealgate/signatures"
)

// rememberedChoices is how many of the latest ones a guess rests on. Three in four must agree.
const rememberedChoices = 16

// choice is how a client picked an entry of an index.
type choice struct {
	os, architecture, variant string
	nth                       int // among the entries for that platform
}

func choicesIn(index *signatures.Manifest) []choice {
	all, seen := make([]choice, len(index.Entries)), map[choice]int{}
	for i, entry := range index.Entries {
		var platform choice
		if p := entry.Platform; p != nil {
			platform = choice{os: p.OS, architecture: p.Architecture, variant: p.Variant}
		}
		if platform.architecture == "arm64" && platform.variant == "v8" { // publishers spell it either way
			platform.variant = ""
		}
		all[i] = platform
		all[i].nth = seen[platform]
		seen[platform]++
	}
	return all
}

type choices struct {
	mu     sync.Mutex
	latest []choice
}

func (c *choices) add(made choice) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.latest = append(c.latest[max(len(c.latest)+1-rememberedChoices, 0):], made)
}

func (c *choices) usual() (choice, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	counts := map[choice]int{}
	for _, made := range c.latest {
		counts[made]++
		if 4*counts[made] >= 3*len(c.latest) {
			return made, true
		}
	}
	return choice{}, false
}

// NoteChoice learns from a manifest that a client has been served, if that is an entry of an index.
func (g *Gate) NoteChoice(ctx context.Context, served *Answer) {
	for _, link := range g.Cache.Store.Links(ctx, served.Repository, served.Digest, store.Local) {
		if link.Relation != store.ListedBy {
			continue
		}
		a := g.Warm(served.Repository, link.To)
		if a == nil {
			continue
		}
		index, err := a.Manifest(ctx)
		if err != nil {
			return
		}
		i := slices.IndexFunc(index.Entries, func(entry ocispec.Descriptor) bool { return entry.Digest == served.Digest })
		if i < 0 {
			return
		}
		if made := choicesIn(index)[i]; made.os != "unknown" { // an attestation, which comes beside a platform
			g.choices.add(made)
		}
		return
	}
}

// guessChild fetches the entry that clients have been choosing into the store, where it is judged like any other.
func (g *Gate) guessChild(ctx context.Context, repository string, index *signatures.Manifest) {
	remote, err := g.Cache.Remote(repository)
	if err != nil || !remote.Guesses || g.VerdictTTL == 0 {
		return
	}
	usual, known := g.choices.usual()
	if !known {
		return
	}
	i := slices.Index(choicesIn(index), usual)
	if i < 0 || index.Entries[i].Digest.Validate() != nil {
		return
	}
	child := byDigest(repository, index.Entries[i].Digest)
	g.early.Start(ctx, g.Cache.Login, child, func(ctx context.Context) (none struct{}, err error) {
		if g.Cache.LastAnswer(ctx, repository, child.reference) == nil {
			_, _, err = g.Source().Manifest(ctx, repository, child.reference)
		}
		return none, err
	})
}
