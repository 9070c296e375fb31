package store

import (
	"crypto/sha256"
	"encoding/base32"
	"encoding/hex"
	"path"
	"strings"
	"time"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"
)

// FormatVersion is the version of everything in this file. docs/storage.md describes it. A change that
// an older release would misread needs a new version and a migration.
const FormatVersion = 1

// documentMode marks the file of a manifest or a piece of evidence, which eviction takes after layers.
// Other files have the mode 0600. The mark is only a hint, and needs no file of its own.
const documentMode = 0o700

// Kind is the question that a record answers.
type Kind string

// The kinds of record.
const (
	KindTag       Kind = "tag"       // Name is a tag; Items is the manifest that it names
	KindManifest  Kind = "manifest"  // Name is a digest; Items is that manifest, so the repository has it
	KindReferrers Kind = "referrers" // Name is a digest; Items is its referrers
	KindLookaside Kind = "lookaside" // Name is a digest; Items is its detached signatures
	KindExtension Kind = "extension" // the same, from the signature extension
	KindTagList   Kind = "tags"      // Tags is the repository's tags
)

// IsList reports whether a record of this kind has any number of items, so that two can be combined.
func (k Kind) IsList() bool { return k != KindTag && k != KindManifest }

// Key names a record.
type Key struct {
	Repository string `json:"repository"`
	Kind       Kind   `json:"kind"`
	Name       string `json:"name"`
}

// Record is what an upstream or an archive said, and when. It is evidence, never a verdict.
type Record struct {
	Key
	Checked time.Time            `json:"checked"`
	Items   []ocispec.Descriptor `json:"items,omitempty"`
	Tags    []string             `json:"tags,omitempty"`
	Absent  bool                 `json:"absent,omitempty"`
	Partial bool                 `json:"partial,omitempty"` // the list could not be read to its end
}

// HasItems reports whether the record, which may be nil, names anything.
func (r *Record) HasItems() bool { return r != nil && len(r.Items)+len(r.Tags) > 0 }

// Age is the time since the record was checked. A date in the future is as old as can be.
func (r *Record) Age() time.Duration {
	const skew, ancient = time.Minute, 100 * 365 * 24 * time.Hour
	age := time.Since(r.Checked)
	if age < -skew {
		return ancient
	}
	return max(age, 0)
}

// Relation is what a link says.
type Relation string

// The relations. All but InRepository are hints, which the judge checks before it acts on them.
const (
	ListedBy     Relation = "by"    // the manifest To lists From
	About        Relation = "about" // the manifest From is evidence about To
	Tagged       Relation = "tag"   // the tag To named From
	InRepository Relation = "held"  // the repository has the blob From; with only a host for a repository, that host has sent it
	Index        Relation = "index" // To is an index that was served; From is empty
	ImageIn      Relation = "image" // the image From, whose signatures are here, is in the repository that To encodes
)

// Link relates two things in one repository.
type Link struct {
	Repository string        `json:"repository"`
	From       digest.Digest `json:"from,omitempty"`
	Relation   Relation      `json:"relation"`
	To         string        `json:"to,omitempty"`
}

var repositoryEncoding = base32.StdEncoding.WithPadding(base32.NoPadding)

// ImageLink returns the link from a repository of signatures to the one that has the image they are about.
func ImageLink(signatures string, image digest.Digest, repository string) Link {
	return Link{Repository: signatures, From: image, Relation: ImageIn, To: repositoryEncoding.EncodeToString([]byte(repository))}
}

// ImageRepository decodes the target of an [ImageIn] link. The result is no more to be trusted than the link.
func ImageRepository(to string) string {
	name, _ := repositoryEncoding.DecodeString(to)
	return string(name)
}

// Names are made of hashes and checked digests, so no text from outside reaches a path. The exception is
// a link's To, which is a checked tag or digest, or is in base 32.

func hashed(parts ...string) string {
	sum := sha256.Sum256([]byte(strings.Join(parts, "\x00")))
	return hex.EncodeToString(sum[:16])
}

func contentName(d digest.Digest) string {
	return path.Join("content", d.Algorithm().String(), d.Encoded()[:2], d.Encoded())
}

func recordFolder(repository string, kind Kind) string {
	return path.Join("records", hashed(repository), string(kind))
}

func (k Key) name() string { return path.Join(recordFolder(k.Repository, k.Kind), hashed(k.Name)) }

// set names the links that start where l does.
func (l Link) set() string { return hashed(l.Repository, l.From.String()) }

func (l Link) member() string { return string(l.Relation) + "." + strings.ReplaceAll(l.To, ":", "=") }

func (l Link) name() string { return linkName(l.set(), l.member()) }

func (l Link) withMember(member string) Link {
	relation, to, _ := strings.Cut(member, ".")
	l.Relation, l.To = Relation(relation), strings.ReplaceAll(to, "=", ":")
	return l
}
