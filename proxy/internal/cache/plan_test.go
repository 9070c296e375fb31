package cache

import (
	"testing"
	"time"

	"github.com/sealgate/sealgate/proxy/internal/store"
)

func TestPlan(t *testing.T) {
	const ttl, fresh, stale, expired = time.Minute, 20 * time.Second, 2 * time.Minute, 2 * time.Hour
	var (
		tag      = &store.Record{Key: store.Key{Kind: store.KindTag}}
		manifest = &store.Record{Key: store.Key{Kind: store.KindManifest}}
		absent   = &store.Record{Key: tag.Key, Absent: true}
		partial  = &store.Record{Key: store.Key{Kind: store.KindReferrers}, Partial: true}

		fromStore   = plan{useStored: true, goodFor: ttl - fresh}
		askOnly     = plan{ask: true, goodFor: staleRetry}
		askOrStored = plan{ask: true, wait: upstreamWait, useStored: true, goodFor: staleRetry}
	)
	for name, c := range map[string]struct {
		situation
		want plan
	}{
		"nothing is stored":            {situation{}, askOnly},
		"fresh":                        {situation{stored: tag, age: fresh}, fromStore},
		"just stale":                   {situation{stored: tag, age: ttl}, askOrStored},
		"past staleIfError":            {situation{stored: tag, age: expired}, askOnly},
		"an absence is asked again":    {situation{stored: absent, age: fresh}, askOrStored},
		"a part is asked again":        {situation{stored: partial, age: fresh}, askOrStored},
		"imported":                     {situation{hasFallback: true}, plan{ask: true, wait: upstreamWait, goodFor: staleRetry}},
		"offline, however old":         {situation{offline: true, stored: tag, age: expired}, plan{useStored: true, goodFor: ttl}},
		"offline, with nothing":        {situation{offline: true, mode: Strict}, plan{goodFor: ttl}},
		"stored only, a part":          {situation{mode: StoredOnly, stored: partial, age: fresh}, fromStore},
		"stored only, an absence":      {situation{mode: StoredOnly, stored: absent, age: fresh}, fromStore},
		"stored only, stale":           {situation{mode: StoredOnly, stored: tag, age: stale}, plan{}},
		"refresh, a tag":               {situation{mode: Refresh, stored: tag, age: fresh}, askOrStored},
		"refresh, a digest":            {situation{mode: Refresh, stored: manifest, age: fresh}, fromStore},
		"strict takes nothing for it":  {situation{mode: Strict, stored: tag, age: fresh}, askOnly},
		"slow, with nothing to use":    {situation{slow: true}, askOnly},
		"slow, with a stale record":    {situation{slow: true, stored: tag, age: stale}, plan{true, slowUpstreamWait, true, staleRetry}},
		"the last second of an outage": {situation{stored: tag, age: ttl + time.Hour - time.Second}, plan{true, upstreamWait, true, time.Second}},
	} {
		c.ttl, c.staleIfError, c.timeout = ttl, time.Hour, 30*time.Second
		if got := c.plan(); got != c.want {
			t.Errorf("%s: got %+v, want %+v", name, got, c.want)
		}
	}
	if got := (situation{stored: tag, ttl: ttl, age: stale}).plan(); got != askOnly {
		t.Errorf("with no staleIfError: %+v", got)
	}
	if got := (situation{hasFallback: true, timeout: time.Second}).plan(); got.wait != time.Second/4 {
		t.Errorf("the wait is %s of a decision's second", got.wait)
	}
}
