package judge

import (
	"context"
	"errors"
	"iter"
	"slices"
	"strings"

	"github.com/opencontainers/go-digest"

	"github.com/sealgate/sealgate/proxy/internal/names"
	"github.com/sealgate/sealgate/proxy/internal/store"
	"github.com/sealgate/sealgate/signatures"
	"github.com/sealgate/sealgate/trust"
)

// A signer may keep its signatures in a repository of their own. Clients that verify too get them from there,
// once the image that they are about has been served.

// linksFromSigners returns the links that lead to a served image from the repositories of its signers.
func (s *search) linksFromSigners(image signatures.Image, enforced Verdict) (links []store.Link) {
	for _, repository := range s.policy.rules[enforced.Rule].signatureRepositories {
		if repository != image.Repository {
			links = append(links, store.ImageLink(repository, image.Manifest.Digest, image.Repository))
		}
	}
	return links
}

// imageRepositories yields the other repositories in which d has been served.
func (s *search) imageRepositories(ctx context.Context, d digest.Digest) iter.Seq[string] {
	return func(yield func(string) bool) {
		if !s.KeepsSignatures(s.repository) {
			return
		}
		for targets := range s.linked(ctx, d, store.ImageIn) {
			for _, target := range targets {
				repository := store.ImageRepository(target)
				_, path, _ := strings.Cut(repository, "/")
				if names.ValidPath(path) && s.Denial(repository) == nil && !yield(repository) {
					return
				}
			}
		}
	}
}

// fromOtherRepository restates the verdict on an image in another repository for evidence in this one. The
// client may have no access to the other, so only a verdict that serves keeps its reasons.
func (s *search) fromOtherRepository(image signatures.Image, v Verdict) (Verdict, bool) {
	serves := v.Outcome == trust.Admitted || s.policy.audits(v)
	switch {
	case serves && slices.Contains(s.policy.rules[v.Rule].signatureRepositories, s.repository):
		v = v.edited()
		v.Repository = s.repository
		return v, true
	case v.Outcome == trust.Undecided:
		return stating(image, trust.Failed(errors.New("the image that it is about cannot be judged just now"))), true
	}
	return Verdict{}, false
}
