package server

import (
	"io"
	"net/http"

	"github.com/gorilla/mux"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/sealgate/sealgate/config"
	"github.com/sealgate/sealgate/middleware"
	"github.com/sealgate/sealgate/proxy"
)

func (s *Server) adminHandler(metrics *middleware.Metrics) http.Handler {
	router := mux.NewRouter()
	get := func(path string, handler http.HandlerFunc) {
		router.Handle(path, handler).Methods(http.MethodGet, http.MethodHead)
	}
	ok := func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "ok\n") }
	get("/healthz", ok)
	// A failing upstream or bucket does not make a replica unready: it still serves what it has.
	get("/readyz", func(w http.ResponseWriter, r *http.Request) {
		if !s.ready.Load() {
			http.Error(w, "not serving", http.StatusServiceUnavailable)
			return
		}
		ok(w, r)
	})
	get("/metrics", promhttp.HandlerFor(s.registry(metrics), promhttp.HandlerOpts{DisableCompression: true}).ServeHTTP)

	page := s.proxy.StatusPage(func() proxy.ServerInfo {
		now := s.state.Load()
		return proxy.ServerInfo{
			Version: s.Version, ConfigPath: s.Loader.Path, Loaded: now.loaded, Warnings: now.Warnings, ReloadError: now.reloadError,
			Signers: now.Signers, Certificates: now.certificates(),
		}
	})
	get("/", func(w http.ResponseWriter, r *http.Request) {
		switch auth := s.state.Load().Auth; {
		case isLocal(r):
			page.ServeHTTP(w, r)
		case auth != nil:
			auth.WrapAdmin(page).ServeHTTP(w, r)
		default:
			http.Error(w, "Off loopback this page needs a login: set auth and auth.admins.", http.StatusForbidden)
		}
	})
	return router
}

func (s *Server) registry(metrics *middleware.Metrics) *prometheus.Registry {
	gauge := func(name, help string, labels prometheus.Labels, value func(*state) float64) prometheus.Collector {
		return prometheus.NewGaugeFunc(prometheus.GaugeOpts{Name: name, Help: help, ConstLabels: labels}, func() float64 { return value(s.state.Load()) })
	}
	registry := prometheus.NewRegistry()
	registry.MustRegister(metrics, expiries{s}, policyInfo{s},
		collectors.NewProcessCollector(collectors.ProcessCollectorOpts{Namespace: "sealgate"}),
		gauge("sealgate_build_info", "Always 1.", prometheus.Labels{"version": s.Version}, func(*state) float64 { return 1 }),
		gauge("sealgate_config_reload_failed", "1 if the last reload failed.", nil, func(now *state) float64 { return float64(min(1, len(now.reloadError))) }),
		gauge("sealgate_config_loaded_timestamp_seconds", "When the policy in force was loaded.", nil, func(now *state) float64 { return float64(now.loaded.Unix()) }),
		gauge("sealgate_config_warnings", "Warnings about the policy in force, as of its loading.", nil, func(now *state) float64 { return float64(len(now.Warnings)) }),
	)
	return registry
}

var configInfo = prometheus.NewDesc("sealgate_config_info", "Always 1. The hash is that of the policy in force.", []string{"hash"}, nil)

type policyInfo struct{ server *Server }

func (policyInfo) Describe(out chan<- *prometheus.Desc) { out <- configInfo }

func (p policyInfo) Collect(out chan<- prometheus.Metric) {
	out <- prometheus.MustNewConstMetric(configInfo, prometheus.GaugeValue, 1, p.server.state.Load().Proxy.PolicyHash)
}

// isLocal also looks at Host and the forwarding headers: DNS rebinding and a reverse proxy on this
// machine both arrive from loopback.
func isLocal(r *http.Request) bool {
	return config.IsLoopback(r.RemoteAddr) && config.IsLoopback(r.Host) && r.Header.Get("X-Forwarded-For")+r.Header.Get("Forwarded") == ""
}
