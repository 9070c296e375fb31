package admission

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/sealgate/sealgate/cmd/sealgate/internal/kube"
	"github.com/sealgate/sealgate/trust"
)

const (
	apiVersion = "admission.k8s.io/v1"
	reviewKind = "AdmissionReview"
	// largestReview holds an object and its old version, of which the API server takes 3 MiB each.
	largestReview = 7 << 20
	mostImages    = 1000
)

// review is an AdmissionReview, as far as it is read or written.
type review struct {
	APIVersion string    `json:"apiVersion"`
	Kind       string    `json:"kind"`
	Request    *request  `json:"request,omitempty"`
	Response   *response `json:"response,omitempty"`
}

type request struct {
	UID, Namespace string
	Kind           struct{ Kind string }
	DryRun         bool
	UserInfo       struct {
		Username string
		Groups   []string
	}
	Object, OldObject kube.Object
}

type response struct {
	UID       string   `json:"uid"`
	Allowed   bool     `json:"allowed"`
	Status    *status  `json:"status,omitempty"`
	Warnings  []string `json:"warnings,omitempty"`
	Patch     []byte   `json:"patch,omitempty"`
	PatchType string   `json:"patchType,omitempty"`
}

type status struct {
	Code    int    `json:"code"`
	Message string `json:"message"`
}

// replacement is one step of a JSON Patch.
type replacement struct {
	Op    string `json:"op"`
	Path  string `json:"path"`
	Value string `json:"value"`
}

func parseReview(body []byte) (*request, error) {
	var r review
	if err := json.Unmarshal(body, &r); err != nil {
		return nil, fmt.Errorf("the body is not an AdmissionReview: %w", err)
	}
	if r.APIVersion != apiVersion || r.Kind != reviewKind || r.Request == nil || r.Request.UID == "" || r.Request.Kind.Kind == "" {
		return nil, errors.New("the body is not an AdmissionReview of " + apiVersion + " with a request that has a uid and a kind")
	}
	r.Request.Object.Kind, r.Request.OldObject.Kind = r.Request.Kind.Kind, r.Request.Kind.Kind
	if n := len(r.Request.Object.Images()); n > mostImages {
		return nil, fmt.Errorf("the object has %d images, which is over the limit of %d", n, mostImages)
	}
	return r.Request, nil
}

func (r *request) isPod() bool { return r.Object.Kind == "Pod" }

// isMirror reports whether the pod only shows one that a kubelet runs from a file. Anyone can write the annotation.
func (r *request) isMirror() bool {
	isKubelet := slices.Contains(r.UserInfo.Groups, "system:nodes") || slices.Contains(r.UserInfo.Groups, "system:masters")
	return r.isPod() && r.Object.Metadata.Annotations.Mirror != nil && isKubelet
}

// oldImages returns what each container and volume had before an update.
func (r *request) oldImages() map[string]string {
	byUser := map[string]string{}
	for _, image := range r.OldObject.Images() {
		byUser[image.User] = image.Name
	}
	return byUser
}

func (r *request) changedImages() []kube.Image {
	old := r.oldImages()
	return slices.DeleteFunc(r.Object.Images(), func(image kube.Image) bool {
		name, existed := old[image.User]
		return existed && name == image.Name
	})
}

// withTag spells out the tag that a name without a digest stands for.
func withTag(image string) string {
	if strings.LastIndexByte(image, ':') > strings.LastIndexByte(image, '/') {
		return image
	}
	return image + ":latest"
}

// bounded is for text of the caller's that goes into a log or an answer.
func bounded(text string) string { return trust.Printable(text[:min(len(text), 320)]) }
