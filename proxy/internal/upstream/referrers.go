package upstream

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/sealgate/sealgate/signatures"
)

const (
	maxReferrersPages = 20
	maxReferrers      = 20_000
	maxReferrersSize  = 16 << 20 // of all pages together
	// straggler is how long one way of finding referrers is waited for after the other has answered.
	straggler = time.Second
)

var (
	errNoReferrersAPI   = errors.New("no referrers API")
	errTooManyReferrers = fmt.Errorf("%w: the referrers list is over the limit of %d pages or %d entries", signatures.ErrUnusable, maxReferrersPages, maxReferrers)
)

// Referrers lists the manifests whose subject is d. It asks the API and the fallback tag at once, which
// saves a round trip on the many registries that lack the API. It may return a part with an error.
func (c *Client) Referrers(ctx context.Context, path string, d digest.Digest) ([]ocispec.Descriptor, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	type answer struct {
		listed []ocispec.Descriptor
		err    error
	}
	byAPI, byTag := make(chan answer, 1), make(chan answer, 1)
	go func() {
		listed, err := c.referrersByAPI(ctx, path, d)
		byAPI <- answer{listed, err}
	}()
	go func() {
		m, err := c.Manifest(ctx, path, fmt.Sprintf("%s-%.64s", d.Algorithm(), d.Encoded()), true)
		if err == nil {
			byTag <- answer{listed: m.Entries}
		} else if errors.Is(err, signatures.ErrNotFound) {
			byTag <- answer{}
		} else {
			byTag <- answer{err: err}
		}
	}()

	api := answer{err: fmt.Errorf("the referrers API of %s does not answer: %w", c.Name, context.DeadlineExceeded)}
	var tag answer
	var giveUp <-chan time.Time
	for waiting := 2; waiting > 0; waiting-- {
		select {
		case api = <-byAPI:
			if api.err == nil && len(api.listed) > 0 {
				return api.listed, nil
			}
		case tag = <-byTag:
		case <-giveUp:
		}
		if api.err == nil || len(api.listed)+len(tag.listed) > 0 {
			giveUp = time.After(straggler)
		}
	}
	if errors.Is(api.err, errNoReferrersAPI) {
		return tag.listed, tag.err
	}
	// An empty list from the API leaves room for signatures from before the registry had one.
	return append(api.listed, tag.listed...), api.err
}

func (c *Client) referrersByAPI(ctx context.Context, path string, d digest.Digest) (listed []ocispec.Descriptor, err error) {
	page := c.endpoint("v2", path, "referrers", d.String())
	for n, size := 0, 0; page != ""; n++ {
		if n == maxReferrersPages || len(listed) > maxReferrers {
			return listed, errTooManyReferrers
		}
		response, err := c.send(ctx, request{http.MethodGet, path, page, http.Header{"Accept": {ocispec.MediaTypeImageIndex}}, true})
		if unsupported(err) {
			if n == 0 {
				return nil, errNoReferrersAPI
			}
			err = fmt.Errorf("page %d of the referrers: %s", n+1, err.Error()) // not wrapped: a 404 here proves no absence
		}
		if err != nil {
			return listed, err
		}
		data, err := read("a page of referrers", response, signatures.MaxManifestSize)
		if err != nil {
			return listed, err
		}
		if size += len(data); size > maxReferrersSize {
			return listed, overLimit("the referrers list", maxReferrersSize)
		}
		// Counted before it is decoded: an empty entry takes far more memory than it does text.
		var outline struct {
			SchemaVersion int
			Manifests     count
		}
		var index ocispec.Index
		if err = json.Unmarshal(data, &outline); outline.Manifests.entries > maxReferrers {
			return listed, errTooManyReferrers
		}
		if err != nil || outline.SchemaVersion != 2 && !outline.Manifests.given || json.Unmarshal(data, &index) != nil {
			if n == 0 { // such as a web page with status 200
				return nil, errNoReferrersAPI
			}
			return listed, fmt.Errorf("page %d of the referrers is malformed", n+1)
		}
		listed = append(listed, index.Manifests...)
		if page, err = c.nextPage(page, response); err != nil {
			return listed, err
		}
	}
	return listed, nil
}

// count is the length of a JSON array, or of all of them if its key is repeated.
type count struct {
	entries int
	given   bool
}

func (c *count) UnmarshalJSON(array []byte) error {
	var entries []struct{}
	err := json.Unmarshal(array, &entries)
	c.entries, c.given = c.entries+len(entries), true
	return err
}
