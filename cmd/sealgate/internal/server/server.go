// Package server runs a proxy with its listeners, middleware and live reload.
package server

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"os"
	"sync/atomic"
	"time"

	"github.com/sealgate/sealgate/config"
	"github.com/sealgate/sealgate/middleware"
	"github.com/sealgate/sealgate/proxy"
)

// drainTime is how long pulls and tunnels in progress get to finish at shutdown.
const drainTime = 30 * time.Second

// Server is one run of sealgate serve.
type Server struct {
	Loader  *config.Loader
	Log     *slog.Logger
	Version string
	Reload  <-chan os.Signal

	started *config.Config // what the listeners and the store were opened with
	proxy   *proxy.Proxy
	state   atomic.Pointer[state]
	ready   atomic.Bool
}

// state is what a reload replaces.
type state struct {
	*config.Config
	handler     http.Handler // the proxy, behind the client authentication
	registryTLS *tls.Config  // TLS, with the certificates for the upstreams' hosts
	loaded      time.Time
	reloadError string
}

// Run serves until ctx ends, and then lets pulls and tunnels in progress finish.
func (s *Server) Run(ctx context.Context) (err error) {
	if s.started, err = s.Loader.Load(); err != nil {
		return err
	}
	c := s.started
	c.Proxy.Log = s.Log
	if s.proxy, err = proxy.New(c.Proxy); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, s.proxy.Close()) }()
	s.adopt(c)

	var observers []middleware.Observer
	if c.AuditLog != "" {
		audit, err := middleware.OpenAuditLog(c.AuditLog, s.Log)
		if err != nil {
			return fmt.Errorf("auditLog: %w", err)
		}
		defer audit.Close()
		observers = append(observers, audit)
	} else {
		observers = append(observers, refusalLog{s.Log})
	}
	failed := make(chan error, 3)
	if c.Admin != "" {
		metrics := middleware.NewMetrics(s.proxy)
		observers = append(observers, metrics)
		// The admin listener is plain on loopback, where probes and scrapers expect that.
		at := endpoint{name: "admin", address: c.Admin, handler: s.adminHandler(metrics), connections: 256}
		if c.TLS != nil && !config.IsLoopback(c.Admin) {
			at.tls = func() *tls.Config { return s.state.Load().TLS }
		}
		admin, err := s.listen(at, failed)
		if err != nil {
			return err
		}
		defer admin.Close()
	}
	var servers []*http.Server
	if c.Admission != nil {
		webhook, err := s.listenForAdmission(observers, failed)
		if err != nil {
			return err
		}
		defer webhook.Close()
		servers = append(servers, webhook)
	}
	observed := middleware.Observe(http.HandlerFunc(s.serveCurrent), observers...)
	handler := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		observed.ServeHTTP(w, middleware.BehindProxies(r, s.state.Load().TrustedProxies))
	})
	at := endpoint{name: "registry", address: c.Listen, handler: handler, connections: c.Connections}
	if c.TLS != nil {
		at.tls = func() *tls.Config { return s.state.Load().registryTLS }
	}
	registry, err := s.listen(at, failed)
	if err != nil {
		return err
	}
	defer registry.Close()
	s.ready.Store(true)

	if err := s.watch(ctx, failed); err != nil {
		return err
	}
	s.shutDown(ctx, append(servers, registry))
	return nil
}

// serveCurrent serves a request under the configuration now in force.
func (s *Server) serveCurrent(w http.ResponseWriter, r *http.Request) {
	began := s.state.Load()
	began.handler.ServeHTTP(w, r)
	if r.Method == http.MethodConnect && s.state.Load().Auth != began.Auth { // too late for the reload to find it
		s.closeRefusedTunnels()
	}
}

// shutDown goes on taking pulls until balancers have seen the readiness check fail.
func (s *Server) shutDown(ctx context.Context, servers []*http.Server) {
	s.ready.Store(false)
	delay := s.state.Load().ShutdownDelay
	s.Log.Info("shutting down", "after", delay)
	for _, server := range servers {
		server.SetKeepAlivesEnabled(false) // so that a client's next request goes to another replica
	}
	time.Sleep(delay)
	draining, cancel := context.WithTimeout(context.WithoutCancel(ctx), drainTime)
	defer cancel()
	for _, server := range servers {
		if server.Shutdown(draining) != nil {
			s.Log.Warn("cutting the pulls that did not finish", "waited", drainTime)
		}
	}
	if s.proxy.DrainTunnels(draining) != nil {
		s.Log.Warn("cutting the tunnels that did not finish", "waited", drainTime)
	}
}

// endpoint is one address that the server listens on.
type endpoint struct {
	name, address string
	handler       http.Handler
	connections   int
	tls           func() *tls.Config // the settings now in force; nil for plain HTTP
}

func (s *Server) listen(at endpoint, failed chan<- error) (*http.Server, error) {
	listener, err := net.Listen("tcp", at.address)
	if err != nil {
		return nil, err
	}
	server := &http.Server{Handler: at.handler, ReadHeaderTimeout: 10 * time.Second, ErrorLog: slog.NewLogLogger(s.Log.Handler(), slog.LevelWarn)}
	listener = middleware.Limits{Connections: at.connections}.Apply(server, listener)
	if at.tls != nil {
		listener = tls.NewListener(listener, &tls.Config{
			MinVersion:         tls.VersionTLS12,
			GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) { return at.tls(), nil },
		})
	}
	s.Log.Info("listening", "for", at.name, "address", listener.Addr().String(), "tls", at.tls != nil)
	go func() { failed <- server.Serve(listener) }()
	return server, nil
}
