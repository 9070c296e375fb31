package proxy

import (
	"strings"

	"github.com/opencontainers/go-digest"
)

// Kind is what a request asks for.
type Kind string

// The kinds of request.
const (
	KindManifest   Kind = "manifest"
	KindBlob       Kind = "blob"
	KindTags       Kind = "tags"
	KindReferrers  Kind = "referrers"
	KindSignatures Kind = "signatures" // simple signatures, by the extension API or the lookaside path
	KindPush       Kind = "push"
	KindConnect    Kind = "connect"
	KindAdmission  Kind = "admission" // a question from Kubernetes, which is no request of the registry API
	KindOther      Kind = "other"
)

// route is a request's path, taken apart. Nothing in it has been validated.
type route struct {
	kind            Kind
	name, reference string
	lookaside       string // the file name, for a request to the lookaside path
}

func (r route) digest() digest.Digest { return digest.Digest(r.reference) }

// parseRoute copies the names. They become keys in memory, where a part of the request's line would keep all of it.
func parseRoute(path string) route {
	r := splitPath(path)
	r.name, r.reference = strings.Clone(r.name), strings.Clone(r.reference)
	return r
}

// splitPath reads the path from its end, because a name can contain any of the API's words.
func splitPath(path string) route {
	rest, last := cutLast(path)
	if rest, ok := strings.CutPrefix(rest, "/lookaside/"); ok {
		name, d, _ := strings.Cut(rest, "@")
		return route{KindSignatures, name, strings.Replace(d, "=", ":", 1), last}
	}
	rest, word := cutLast(rest)
	if name, ok := strings.CutSuffix(rest, "/blobs"); ok && word == "uploads" && strings.HasPrefix(name, "/v2/") {
		return route{kind: KindPush, name: name[len("/v2/"):], reference: last}
	}
	if name, ok := strings.CutPrefix(rest, "/v2/"); ok {
		switch {
		case word == "manifests":
			return route{kind: KindManifest, name: name, reference: last}
		case word == "blobs":
			return route{kind: KindBlob, name: name, reference: last}
		case word == "referrers":
			return route{kind: KindReferrers, name: name, reference: last}
		case word == "tags" && last == "list":
			return route{kind: KindTags, name: name}
		}
	}
	if name, ok := strings.CutPrefix(rest, "/extensions/v2/"); ok && word == "signatures" {
		return route{kind: KindSignatures, name: name, reference: last}
	}
	return route{kind: KindOther}
}

func cutLast(path string) (rest, last string) {
	at := strings.LastIndexByte(path, '/')
	return path[:max(at, 0)], path[at+1:]
}
