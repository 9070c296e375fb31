package kube

import (
	"context"
	"fmt"
	"regexp"
)

// Secret is a secret's type and content.
type Secret struct {
	Type string
	Data map[string][]byte
}

var objectName = regexp.MustCompile(`^[a-z0-9][a-z0-9.-]{0,252}$`)

// Secret reads one. Kubernetes does not check the names in imagePullSecrets, so one could spell a path to another namespace.
func (c *Cluster) Secret(ctx context.Context, namespace, name string) (Secret, error) {
	if !objectName.MatchString(namespace) || !objectName.MatchString(name) {
		return Secret{}, fmt.Errorf("the secret %.100q: %w", name, ErrGone)
	}
	return ask[Secret](ctx, c, "/api/v1/namespaces/"+namespace+"/secrets/"+name, "")
}
