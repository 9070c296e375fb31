package kube

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"
)

// Pods are those of a namespace that have some labels.
type Pods struct{ Namespace, Selector string }

type pod struct {
	Metadata struct{ Name, Namespace, DeletionTimestamp string }
	Status   struct {
		Phase, PodIP string
		Conditions   []condition
	}
}

type condition struct{ Type, Status string }

func (p pod) takesPulls() bool {
	return p.Metadata.DeletionTimestamp == "" && slices.Contains(p.Status.Conditions, condition{"Ready", "True"})
}

func (c *Cluster) list(ctx context.Context, pods Pods) ([]pod, error) {
	path := "/api/v1/namespaces/" + pods.Namespace + "/pods?labelSelector=" + url.QueryEscape(pods.Selector)
	list, err := ask[struct{ Items []pod }](ctx, c, path, "")
	return list.Items, err
}

// touch changes an annotation, which makes the kubelet update the pod's volumes now. Otherwise it takes up to 90 seconds.
func (c *Cluster) touch(ctx context.Context, p pod) error {
	patch := fmt.Sprintf(`{"metadata":{"annotations":{"sealgate/refreshed":%q}}}`, time.Now().UTC().Format(time.RFC3339Nano))
	_, err := ask[struct{}](ctx, c, "/api/v1/namespaces/"+p.Metadata.Namespace+"/pods/"+p.Metadata.Name, patch)
	if errors.Is(err, ErrGone) {
		return nil
	}
	return err
}

// Refresh has the pods given their ConfigMaps and secrets as those are now.
func (c *Cluster) Refresh(ctx context.Context, pods Pods) error {
	return c.await(ctx, func() (string, error) {
		all, err := c.list(ctx, pods)
		for _, p := range all {
			err = errors.Join(err, c.touch(ctx, p))
		}
		return "", err
	})
}

// AwaitPolicy refreshes the replicas until none has another policy. One that is stopping still answers pulls, and
// counts until it is gone. The URL of the metrics lacks a host name.
func (c *Cluster) AwaitPolicy(ctx context.Context, replicas Pods, metrics url.URL, hash string) error {
	if err := c.Refresh(ctx, replicas); err != nil { // also for what the hash leaves out, such as a certificate
		return err
	}
	return c.await(ctx, func() (string, error) {
		all, err := c.list(ctx, replicas)
		var reasons []string
		for _, p := range all {
			if reason := lagOf(ctx, p, metrics, hash); reason != "" {
				reasons = append(reasons, p.Metadata.Name+" "+reason)
				err = errors.Join(err, c.touch(ctx, p))
			}
		}
		return strings.Join(reasons, "; "), err
	})
}

// lagOf returns why a replica may be serving by another policy, or "".
func lagOf(ctx context.Context, p pod, metrics url.URL, hash string) string {
	if p.Status.Phase != "Running" || p.Status.PodIP == "" {
		return ""
	}
	metrics.Host = net.JoinHostPort(p.Status.PodIP, metrics.Port())
	switch text, err := scrape(ctx, metrics.String()); {
	case err != nil && p.takesPulls():
		return "does not answer on its admin port"
	case err != nil, bytes.Contains(text, fmt.Appendf(nil, "\nsealgate_config_info{hash=%q} 1\n", hash)):
		return ""
	case bytes.Contains(text, []byte("\nsealgate_config_reload_failed 1\n")):
		return "could not load the new policy; its log says why, at RELOAD FAILED"
	}
	return "still has an earlier policy"
}

var scraper = &http.Client{Timeout: 3 * time.Second, Transport: &http.Transport{
	DisableKeepAlives: true,
	TLSClientConfig:   &tls.Config{InsecureSkipVerify: true}, //nolint:gosec // a pod's address is in no certificate, and nothing is sent
}}

func scrape(ctx context.Context, address string) ([]byte, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, address, nil)
	if err != nil {
		return nil, err
	}
	response, err := scraper.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	return io.ReadAll(io.LimitReader(response.Body, 4<<20))
}
