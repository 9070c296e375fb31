package proxy

import (
	"context"
	"time"

	"github.com/sealgate/sealgate/proxy/internal/judge"
)

const (
	recallPeriod = 500 * time.Millisecond
	// recallPatience is how long a missing manifest may lie in the cache unnoticed, if nothing that knows the recall put
	// it there.
	recallPatience = time.Minute
)

// startServing begins the background work that only a server does, and no command.
func (p *Proxy) startServing() {
	p.serving.Do(func() {
		p.runner.Go(p.store.ShareHistory)
		p.runner.Go(p.watchRecalls)
	})
}

// watchRecalls lets a recalled index reach this server when a command or another replica finds it. Once the policy's
// recalled manifests are all found and kept, it reads nothing.
func (p *Proxy) watchRecalls(ctx context.Context) {
	var (
		last       *generation
		left       judge.Gathering
		lastStamp  string
		gatheredAt time.Time
	)
	ticker := time.NewTicker(recallPeriod)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return
		}
		g, stamp := p.current.Load(), lastStamp
		if left.Missing > 0 {
			stamp = p.store.RecallStamp(ctx)
		}
		isOverdue := left.Missing > 0 && time.Since(gatheredAt) > recallPatience
		if g != last || stamp != lastStamp || left.Unkept > 0 || isOverdue {
			last, lastStamp, gatheredAt = g, stamp, time.Now()
			left = g.own.Judge.GatherRecalled(ctx, g.own.Source())
		}
	}
}
