package signatures

import (
	"encoding/json"
	"fmt"
)

// maxDescriptors is more than fit in the largest manifest, if each has a digest.
const maxDescriptors = 50_000

// checkDescriptors counts a document's descriptors without keeping them. An empty one takes three bytes
// in a manifest and forty times that in memory, so the limit on size alone does not bound a parse.
func checkDescriptors(untrusted []byte) error {
	if len(untrusted) < maxDescriptors {
		return nil
	}
	var lists struct{ Layers, Blobs, Manifests count }
	_ = json.Unmarshal(untrusted, &lists) // the parse that follows reports malformed input
	if lists.Layers+lists.Blobs+lists.Manifests > maxDescriptors {
		return fmt.Errorf("%w: the manifest is over the limit of %d descriptors", ErrUnusable, maxDescriptors)
	}
	return nil
}

// count is the length of a JSON array, or of all of them if a key is repeated.
type count int

func (c *count) UnmarshalJSON(array []byte) error {
	var elements []struct{}
	_ = json.Unmarshal(array, &elements) // elements of another type are counted too
	*c += count(len(elements))
	return nil
}
