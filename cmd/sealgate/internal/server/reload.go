package server

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/sealgate/sealgate/config"
	"github.com/sealgate/sealgate/proxy"
)

// pollInterval is how often the files are looked at. Looking, unlike inotify, works the same for a
// rename, a swapped symbolic link and a network file system.
const pollInterval = 250 * time.Millisecond

// watch reloads on a signal or a change until ctx ends or a listener fails.
func (s *Server) watch(ctx context.Context, failed <-chan error) error {
	ticker := time.NewTicker(pollInterval)
	defer ticker.Stop()
	for pending := false; ; {
		select {
		case <-ctx.Done():
			return nil
		case err := <-failed:
			return err
		case <-s.Reload:
			pending = false
			s.reload()
		case <-ticker.C:
			// Wait for a quiet interval: half a file can be a valid and looser policy.
			changed := s.Loader.Changed()
			if pending && !changed {
				s.reload()
			}
			pending = changed
		}
	}
}

func (s *Server) reload() {
	c, err := s.Loader.Load()
	if err == nil {
		err = s.checkFixed(c)
	}
	if err == nil {
		err = s.proxy.Reload(c.Proxy)
	}
	if err == nil {
		s.adopt(c)
	} else {
		s.Log.Error("RELOAD FAILED: the earlier policy is still in force", "error", err)
		kept := *s.state.Load()
		kept.reloadError = err.Error()
		s.state.Store(&kept)
	}
}

func (s *Server) adopt(c *config.Config) {
	handler := s.proxy.Snapshot() // so that no request meets new upstreams under an old access list
	if c.Auth != nil {
		handler = c.Auth.Wrap(handler)
	}
	registryTLS := c.TLS.Clone()
	if registryTLS != nil {
		registryTLS.GetCertificate = s.proxy.GetCertificate
	}
	s.state.Store(&state{Config: c, handler: handler, registryTLS: registryTLS, loaded: time.Now()})
	s.closeRefusedTunnels()
	for _, warning := range c.Warnings {
		s.Log.Warn(warning)
	}
	s.Log.Info("policy in force", "hash", c.Proxy.PolicyHash, "rules", c.Rules)
}

// closeRefusedTunnels applies the auth now in force to the tunnels, which make no further request to be checked.
func (s *Server) closeRefusedTunnels() {
	if auth := s.state.Load().Auth; auth != nil {
		s.proxy.CloseTunnels(auth.TunnelCheck())
	}
}

// checkFixed deals with the settings that only a restart can change. A change of address or of TLS fails
// the reload, since the file's other settings were checked against it. The rest only warn, so that they
// do not hold up a new deny.
func (s *Server) checkFixed(c *config.Config) error {
	old := s.started
	if c.Listen != old.Listen || (c.TLS == nil) != (old.TLS == nil) {
		return errors.New("listen, or whether tls is on, has changed; restart Sealgate to apply this file")
	}
	bucket := func(c *config.Config) proxy.Bucket { return *cmp.Or(c.Proxy.Cache.Bucket, &proxy.Bucket{}) }
	for _, setting := range []struct {
		name    string
		changed bool
	}{
		{"admin", c.Admin != old.Admin}, {"auditLog", c.AuditLog != old.AuditLog}, {"limits.connections", c.Connections != old.Connections},
		{"cache.dir", c.Proxy.Cache.Dir != old.Proxy.Cache.Dir}, {"cache.s3", bucket(c) != bucket(old)},
		{"admission.listen", admissionAddress(c) != admissionAddress(old)},
	} {
		if setting.changed {
			c.Warnings = append(c.Warnings, fmt.Sprintf("%s has changed, which takes effect only at a restart", setting.name))
		}
	}
	c.Proxy.Cache.Bucket = old.Proxy.Cache.Bucket
	c.Admission = cmp.Or(c.Admission, s.state.Load().Admission) // its listener stays until then
	return nil
}
