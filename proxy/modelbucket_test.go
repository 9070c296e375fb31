package proxy_test

import (
	"encoding/json"
	"encoding/xml"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/sealgate/sealgate/e2e/testkit"
	"github.com/sealgate/sealgate/proxy"
	"github.com/sealgate/sealgate/proxy/internal/store"
)

const (
	bucketName   = "cache"
	bucketPrefix = "team/"
)

// memoryBucket is as much of S3 as small objects need.
type memoryBucket struct {
	url   string
	fails atomic.Bool

	mu      sync.Mutex
	objects map[string]bucketObject
}

// bucketObject is also an entry of a listing.
type bucketObject struct {
	Key          string
	LastModified time.Time
	Size         int
	content      []byte
}

func newMemoryBucket(t *testing.T) *memoryBucket {
	b := &memoryBucket{objects: map[string]bucketObject{}}
	server := httptest.NewServer(b)
	t.Cleanup(server.Close)
	b.url = server.URL
	return b
}

func (b *memoryBucket) options() *proxy.Bucket {
	return &proxy.Bucket{Name: bucketName, Region: "us-east-1", Endpoint: b.url, Prefix: strings.TrimSuffix(bucketPrefix, "/")}
}

func (b *memoryBucket) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	content, err := io.ReadAll(r.Body)
	key := strings.TrimPrefix(strings.TrimPrefix(r.URL.Path, "/"+bucketName), "/")
	b.mu.Lock()
	defer b.mu.Unlock()
	object, exists := b.objects[key]
	switch {
	case err != nil, b.fails.Load():
		sendBucketError(w, http.StatusForbidden, "AllAccessDisabled") // which the SDK does not retry
	case r.Method == http.MethodPut:
		b.objects[key] = bucketObject{Key: key, LastModified: time.Now().UTC(), Size: len(content), content: content}
	case r.Method == http.MethodDelete:
		delete(b.objects, key)
		w.WriteHeader(http.StatusNoContent)
	case key == "":
		_ = xml.NewEncoder(w).Encode(struct {
			XMLName  xml.Name `xml:"ListBucketResult"`
			Contents []bucketObject
		}{Contents: b.startingWith(r.URL.Query().Get("prefix"))})
	case exists:
		_, _ = w.Write(object.content)
	default:
		sendBucketError(w, http.StatusNotFound, "NoSuchKey")
	}
}

func sendBucketError(w http.ResponseWriter, status int, code string) {
	w.WriteHeader(status)
	_, _ = io.WriteString(w, "<Error><Code>"+code+"</Code></Error>")
}

// startingWith needs the lock.
func (b *memoryBucket) startingWith(prefix string) (objects []bucketObject) {
	for key, object := range b.objects {
		if strings.HasPrefix(key, prefix) {
			objects = append(objects, object)
		}
	}
	slices.SortFunc(objects, func(a, b bucketObject) int { return strings.Compare(a.Key, b.Key) })
	return objects
}

// namesIn returns the rest of each key in a folder below the prefix.
func (b *memoryBucket) namesIn(folder string) (names []string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, object := range b.startingWith(bucketPrefix + folder) {
		names = append(names, strings.TrimPrefix(object.Key, bucketPrefix+folder))
	}
	return names
}

func (b *memoryBucket) removeAll(folder string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, object := range b.startingWith(bucketPrefix + folder) {
		delete(b.objects, object.Key)
	}
}

// backdate is the rig's, for the records in the bucket.
func (b *memoryBucket) backdate(by time.Duration) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, object := range b.startingWith(bucketPrefix + "v1/records/") {
		var record store.Record
		testkit.Check(json.Unmarshal(object.content, &record))
		record.Checked = record.Checked.Add(-by)
		object.content = testkit.JSON(record)
		object.Size = len(object.content)
		b.objects[object.Key] = object
	}
}
