package testkit

import (
	"cmp"
	"fmt"
	"strings"
)

// Review is the request of an AdmissionReview. Its objects are JSON.
type Review struct {
	Kind, Namespace, Object, OldObject string
	Groups                             []string
	DryRun                             bool
}

// PodSpec returns the JSON of a spec with a container for each image, named c0, c1 and so on.
func PodSpec(images ...string) string {
	var containers []string
	for i, image := range images {
		containers = append(containers, fmt.Sprintf(`{"name": "c%d", "image": %s}`, i, JSON(image)))
	}
	return `{"containers": [` + strings.Join(containers, ",") + "]}"
}

// PodReview returns the review of a new pod.
func PodReview(images ...string) Review {
	return Review{Kind: "Pod", Namespace: "shop", Object: `{"metadata": {"name": "web"}, "spec": ` + PodSpec(images...) + "}"}
}

// JSON returns the body that the API server sends.
func (r Review) JSON() []byte {
	return fmt.Appendf(nil, `{"apiVersion": "admission.k8s.io/v1", "kind": "AdmissionReview", "request": {"uid": "1", "kind": {"kind": %q},
		"namespace": %s, "dryRun": %t, "userInfo": {"username": "deployer", "groups": %s}, "object": %s, "oldObject": %s}}`,
		r.Kind, JSON(r.Namespace), r.DryRun, JSON(r.Groups), r.Object, cmp.Or(r.OldObject, "null"))
}
