package store

import (
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"sync"
	"testing"

	"github.com/opencontainers/go-digest"

	"github.com/sealgate/sealgate/e2e/testkit"
)

// openOnMemory returns a store, and the objects of its bucket by path.
func openOnMemory(t *testing.T) (*Store, *sync.Map) {
	objects := &sync.Map{}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch data, exists := objects.Load(r.URL.Path); {
		case r.Method == http.MethodPost:
			fmt.Fprint(w, "<Result><UploadId>1</UploadId></Result>")
		case r.Method == http.MethodPut:
			body, _ := io.ReadAll(r.Body)
			objects.Store(r.URL.Path, body)
		case exists:
			_, _ = w.Write(data.([]byte))
		default:
			http.Error(w, "<Error><Code>NoSuchKey</Code></Error>", http.StatusNotFound)
		}
	}))
	t.Cleanup(server.Close)
	testkit.SetAWSCredentials(t)
	s := testkit.Must(Open(Options{
		Dir: t.TempDir(), Limits: Limits{MaxSize: 1 << 30}, Log: slog.New(slog.DiscardHandler),
		Bucket: &BucketOptions{Bucket: "cache", Region: "us-east-1", Endpoint: server.URL},
	}))
	t.Cleanup(func() { testkit.Check(s.Close()) })
	return s, objects
}

func TestALargeAttestationReachesTheBucket(t *testing.T) {
	for _, size := range []int{1 << 10, 33 << 20} {
		s, objects := openOnMemory(t)
		data := make([]byte, size)
		d := digest.FromBytes(data)
		s.PutDocument(t.Context(), d, data)
		s.queue.drain()
		if _, isShared := objects.Load("/cache/v1/" + contentName(d)); !isShared {
			t.Errorf("a document of %d bytes was not sent to an idle bucket", size)
		}
	}
}

func TestTheStampFollowsAKeepThatWasCutShort(t *testing.T) {
	s, objects := openOnMemory(t)
	data := []byte("{}")
	d := digest.FromBytes(data)
	objects.Store("/cache/recalled/v1/"+contentName(d), data) // the write of the stamp then failed
	testkit.Check(s.KeepRecalled(t.Context(), d, data))
	if _, isStamped := objects.Load("/cache/recalled/v1/" + stampName); !isStamped {
		t.Error("the retry wrote no stamp, so other replicas do not look again")
	}
}
