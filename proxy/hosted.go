package proxy

import (
	"context"

	"github.com/opencontainers/go-digest"

	"github.com/sealgate/sealgate/proxy/internal/evidence"
	"github.com/sealgate/sealgate/signatures"
)

// EvidenceSubjects returns the digests that a manifest claims to sign or attest, if all of its content
// parses as evidence and no client could run it. Otherwise it returns none. It lets a gate other than a
// [Proxy] pass signatures on without opening a side door.
func EvidenceSubjects(ctx context.Context, formats []signatures.Format, source signatures.Source, image signatures.Image) (subjects []digest.Digest, err error) {
	holder, err := evidence.Formats(formats).Read(ctx, source, image.Repository, image.Manifest)
	if err != nil || !holder.Pure {
		return nil, err
	}
	for _, piece := range holder.Pieces {
		subjects = append(subjects, piece.Claim.Subjects...)
	}
	return subjects, nil
}
