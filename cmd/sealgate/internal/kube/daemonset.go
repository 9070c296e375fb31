package kube

import (
	"context"
	"errors"
	"fmt"
)

type daemonSet struct {
	Metadata struct{ Generation int }
	Status   struct{ ObservedGeneration, DesiredNumberScheduled, UpdatedNumberScheduled, NumberAvailable int }
}

// RollOut patches a DaemonSet, and waits until its new pod is ready on every node. One that is gone is done.
func (c *Cluster) RollOut(ctx context.Context, namespace, name, patch string) error {
	return c.await(ctx, func() (string, error) {
		set, err := ask[daemonSet](ctx, c, "/apis/apps/v1/namespaces/"+namespace+"/daemonsets/"+name, patch)
		if errors.Is(err, ErrGone) {
			return "", nil
		} else if err != nil {
			return "", err
		}
		patch = ""
		status := set.Status
		if status.ObservedGeneration < set.Metadata.Generation {
			return "Kubernetes has not yet seen the change of " + name, nil
		}
		if done := min(status.UpdatedNumberScheduled, status.NumberAvailable); done < status.DesiredNumberScheduled {
			return fmt.Sprintf("%s is done on %d of %d nodes", name, done, status.DesiredNumberScheduled), nil
		}
		return "", nil
	})
}
