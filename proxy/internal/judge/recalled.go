package judge

import (
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sealgate/sealgate/proxy/internal/sharing"
	"github.com/sealgate/sealgate/signatures"
)

// recalls knows what the recalled manifests list. A digest's content cannot change, so that is kept for good.
type recalls struct {
	ttl time.Duration
	// discoveries counts the recalled indexes that turned up after verdicts had been given without them.
	discoveries atomic.Int64
	absent      *sharing.Memory[subject, absence]

	mu      sync.Mutex
	found   map[digest.Digest][]child
	missing map[digest.Digest]time.Time // when the store last said that it lacks each, if it ever has
	unkept  map[digest.Digest]*signatures.Manifest
}

// child is an entry of a recalled index.
type child struct {
	digest     digest.Digest
	mayBeIndex bool
}

// absence is the upstream's word that it lacks a recalled manifest.
type absence struct {
	at       time.Time
	personal bool
}

func (absence) Weight() int        { return 400 }
func (a absence) IsPersonal() bool { return a.personal }

func newRecalls(ttl time.Duration) *recalls {
	return &recalls{
		ttl: ttl, absent: sharing.NewMemory[subject](absenceMemory, func(absence) bool { return true }),
		found: map[digest.Digest][]child{}, missing: map[digest.Digest]time.Time{}, unkept: map[digest.Digest]*signatures.Manifest{},
	}
}

func (r *recalls) lookUp(d digest.Digest) ([]child, bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	children, found := r.found[d]
	return children, found
}

func (r *recalls) learn(d digest.Digest, m *signatures.Manifest) (children []child) {
	for _, entry := range m.Children() {
		if entry.Digest.Validate() == nil {
			children = append(children, child{digest: entry.Digest, mayBeIndex: mayBeIndex(entry)})
		}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if _, wasMissing := r.missing[d]; wasMissing && len(children) > 0 {
		r.discoveries.Add(1)
	}
	delete(r.missing, d)
	r.found[d] = children
	return children
}

func mayBeIndex(entry ocispec.Descriptor) bool {
	return entry.MediaType == "" || (&signatures.Manifest{MediaType: entry.MediaType}).IsIndex()
}

// noteMissing takes the error with which the store did not give a manifest. It returns that unless the manifest is
// known to be absent, which is believed as long as a verdict that rests on it.
func (r *recalls) noteMissing(d digest.Digest, err error) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if _, found := r.found[d]; found {
		return nil
	}
	if isDefinite(err) {
		r.missing[d] = time.Now()
		return nil
	}
	lastAbsent, wasMissing := r.missing[d]
	if !wasMissing {
		r.missing[d] = time.Time{}
	}
	if time.Since(lastAbsent) < r.ttl {
		return nil
	}
	return err
}

func (r *recalls) noteKept(d digest.Digest, m *signatures.Manifest, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if err != nil {
		r.unkept[d] = m
	} else {
		delete(r.unkept, d)
	}
}

func (r *recalls) notKept() map[digest.Digest]*signatures.Manifest {
	r.mu.Lock()
	defer r.mu.Unlock()
	return maps.Clone(r.unkept)
}

// Gathering is what is left to do about the recalled manifests.
type Gathering struct {
	Missing int // may yet turn up in the store
	Unkept  int // were found, and could not be written
}

// Gathering says what [Judge.GatherRecalled] could still do.
func (j *Judge) Gathering() Gathering {
	j.recalls.mu.Lock()
	defer j.recalls.mu.Unlock()
	return Gathering{Missing: len(j.recalls.missing), Unkept: len(j.recalls.unkept)}
}

// UnseenRecalls returns the digests that are recalled in several repositories and have not been found. No upstream is
// asked for those, so nothing that they list is refused yet.
func (j *Judge) UnseenRecalls() (unseen []digest.Digest) {
	for _, r := range j.policy.recalls {
		if _, found := j.recalls.lookUp(r.digest); !found && !r.namesOneRepository() {
			unseen = append(unseen, r.digest)
		}
	}
	return unseen
}
