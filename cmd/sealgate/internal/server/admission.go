package server

import (
	"context"
	"crypto/tls"
	"net/http"
	"sync"

	"github.com/sealgate/sealgate/cmd/sealgate/internal/admission"
	"github.com/sealgate/sealgate/cmd/sealgate/internal/kube"
	"github.com/sealgate/sealgate/config"
	"github.com/sealgate/sealgate/middleware"
)

func (s *Server) listenForAdmission(observers []middleware.Observer, failed chan<- error) (*http.Server, error) {
	cluster := sync.OnceValues(func() (*kube.Cluster, error) { return kube.InCluster(nil) })
	readSecret := func(ctx context.Context, namespace, name string) (kube.Secret, error) {
		c, err := cluster()
		if err != nil {
			return kube.Secret{}, err
		}
		return c.Secret(ctx, namespace, name)
	}
	settings := func() *config.Admission { return s.state.Load().Admission }
	return s.listen(endpoint{
		name: "admission", address: s.started.Admission.Listen, connections: 512, tls: func() *tls.Config { return settings().TLS },
		handler: &admission.Webhook{Proxy: s.proxy, Settings: settings, Secrets: &admission.Secrets{Read: readSecret}, Observers: observers},
	}, failed)
}

func admissionAddress(c *config.Config) string {
	if c.Admission == nil {
		return ""
	}
	return c.Admission.Listen
}
