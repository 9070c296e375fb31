package evidence

import (
	"context"
	"errors"
	"fmt"
	"slices"

	ocispec "github.com/opencontainers/image-spec/specs-go/v1"
	"golang.org/x/sync/errgroup"

	"github.com/sealgate/sealgate/signatures"
)

// Collection is all the evidence about one manifest in one repository, in a stable order.
type Collection struct {
	Repository string
	Subject    *signatures.Manifest
	Tagged     []Tagged
	Referrers  []*Holder
	Detached   []Detached
}

// Tagged is evidence under a tag.
type Tagged struct {
	Tag string
	*Holder
}

// Detached is a signature from outside the registry's manifests.
type Detached struct {
	Place   signatures.Place
	Content []byte
	Claim   signatures.Claim
}

// Collect finds the evidence about subject in a repository. It returns what it found even with an error.
func (formats Formats) Collect(ctx context.Context, source signatures.Source, repository string, subject *signatures.Manifest) (*Collection, error) {
	c := &Collection{Repository: repository, Subject: subject}
	var group errgroup.Group
	group.Go(func() (err error) {
		c.Detached, err = formats.Detached(ctx, source, repository, subject)
		return err
	})
	tags := formats.Tags(subject.Digest)
	listed, listErr := source.Referrers(ctx, repository, subject.Digest)
	references := slices.Concat(tags, Digests(listed))
	if len(references) > len(tags)+MaxReferrers {
		references = references[:len(tags)+MaxReferrers]
		listErr = fmt.Errorf("%w: the image has more than the limit of %d referrers", signatures.ErrUnusable, MaxReferrers)
	}
	holders := make([]*Holder, len(references))
	var reads errgroup.Group
	reads.SetLimit(8)
	for i, reference := range references {
		reads.Go(func() error {
			m, err := source.Manifest(ctx, repository, reference)
			if err == nil {
				holders[i], err = formats.Read(ctx, source, repository, m)
			}
			return ignoreDefinite(err)
		})
	}
	err := errors.Join(listErr, reads.Wait(), group.Wait())
	for i, h := range holders {
		switch {
		case h == nil || !h.About(subject):
		case i < len(tags):
			c.Tagged = append(c.Tagged, Tagged{tags[i], h})
		default:
			c.Referrers = append(c.Referrers, h)
		}
	}
	return c, err
}

// MaxReferrers is how many of an image's referrers are listed to a client or exported.
const MaxReferrers = 500

// Digests returns the valid digests in a list, sorted and each once.
func Digests(listed []ocispec.Descriptor) (digests []string) {
	for _, item := range listed {
		if item.Digest.Validate() == nil {
			digests = append(digests, item.Digest.String())
		}
	}
	slices.Sort(digests)
	return slices.Compact(digests)
}

// Detached returns the detached signatures that claim subject. It returns what it found even with an error.
func (formats Formats) Detached(ctx context.Context, source signatures.Source, repository string, subject *signatures.Manifest) ([]Detached, error) {
	places := []signatures.Place{signatures.Lookaside, signatures.Extension}
	found := make([][][]byte, len(places))
	var group errgroup.Group
	for i, place := range places {
		group.Go(func() (err error) {
			found[i], err = source.Detached(ctx, repository, subject.Digest, place)
			return ignoreDefinite(err)
		})
	}
	err := group.Wait()
	var detached []Detached
	for i, place := range places {
		for _, content := range found[i] {
			claim, err := formats.Parse(ocispec.Descriptor{MediaType: signatures.MediaTypeDetached, Size: int64(len(content))}, content)
			if err == nil && slices.ContainsFunc(claim.Subjects, subject.Is) &&
				!slices.ContainsFunc(detached, func(d Detached) bool { return slices.Equal(d.Content, content) }) {
				detached = append(detached, Detached{place, content, claim})
			}
		}
	}
	return detached, err
}

// Describe returns the descriptor that a referrers list gives for m.
func Describe(m *signatures.Manifest) ocispec.Descriptor {
	descriptor := m.Descriptor()
	descriptor.ArtifactType, descriptor.Annotations = m.Type(), m.Annotations
	return descriptor
}

// Holders returns the manifests that hold the evidence, whether tagged or referrers.
func (c *Collection) Holders() []*Holder {
	holders := slices.Clone(c.Referrers)
	for _, tagged := range c.Tagged {
		holders = append(holders, tagged.Holder)
	}
	return holders
}
