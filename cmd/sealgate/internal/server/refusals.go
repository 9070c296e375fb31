package server

import (
	"log/slog"

	"github.com/sealgate/sealgate/middleware"
	"github.com/sealgate/sealgate/proxy"
	"github.com/sealgate/sealgate/trust"
)

// refusalLog stands in for an audit log, so that a refusal is never without a trace.
type refusalLog struct{ log *slog.Logger }

func (l refusalLog) Observe(r *middleware.Request) {
	d := r.Decision
	if d == nil || d.Outcome == trust.Admitted || r.Advisory {
		return
	}
	if r.Kind == proxy.KindAdmission {
		l.log.Warn("pod's image "+string(d.Outcome), "image", trust.Printable(d.Image()), "audit", d.Audit,
			"namespace", r.Namespace, "workload", r.Workload, "client", r.Client, "reason", d.Message())
		return
	}
	message := "pull " + string(d.Outcome)
	if d.Audit {
		if r.Kind != proxy.KindManifest { // it follows from a manifest that is on record
			return
		}
		message = "pull served by audit mode"
	}
	l.log.Warn(message, "image", trust.Printable(d.Image()), "client", r.Client, "address", r.Address, "reason", d.Message())
}
