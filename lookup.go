package idempotency

import (
	"context"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/traefik-idempotency/idempotency/internal/backend"
	"github.com/traefik-idempotency/idempotency/internal/entry"
	"github.com/traefik-idempotency/idempotency/internal/logs"
	"github.com/traefik-idempotency/idempotency/internal/metrics"
	"github.com/traefik-idempotency/idempotency/internal/store"
	"github.com/traefik-idempotency/idempotency/internal/store/client"
)

const (
	// maxLookups bounds the lookups that run at once in this process.
	maxLookups    = 256
	maxLookupTime = 10 * time.Second
	// lookupPause follows a lookup that has settled nothing. It is shorter than the Retry-After that its client gets.
	lookupPause = 500 * time.Millisecond
	// lookupSuffix makes the store key of a lookup's own lock. The entry stays as it is, so that its real result can still replace it.
	lookupSuffix = ":lookup"
)

var (
	runningLookups = new(atomic.Int64)
	// lookupKey is the context's key that marks a lookup.
	lookupKey = new(int)
)

func isLookup(r *http.Request) bool {
	return r.Context().Value(lookupKey) != nil
}

// lookupResult is empty if a lookup has settled nothing.
type lookupResult struct {
	// entry has the backend's response. held is the lock for a new execution.
	entry []byte
	held  *lock
	// overtaken is set if the stored entry has changed meanwhile, so that nothing was written.
	overtaken bool
}

// lookUp asks the backend about an entry, unless another request is doing so or just has, and writes what it learns.
func lookUp(q *request, sealed []byte, plain string) *lookupResult {
	p := q.p
	defer runningLookups.Add(-1)
	if runningLookups.Add(1) > maxLookups {
		return &lookupResult{}
	}
	now := time.Now()
	timeout := shorter(p.executionTimeout, maxLookupTime)
	lockName := q.storeKey + lookupSuffix
	turn := seal(sealerAt(p.keys, now.UnixMilli()), lockName, []byte(entry.Lock(q.claim, now.UnixMilli(), entry.NoLease, "")))
	if other, err := client.Acquire(p.store, lockName, turn, timeout+lookupPause); other != nil || err != nil {
		return &lookupResult{}
	}

	result := askBackend(q, sealed, plain, now.Add(timeout))
	// If either fails, the lock expires.
	if result.entry != nil || result.held != nil {
		_, _ = client.Replace(p.store, lockName, turn, nil, 0)
	} else {
		_, _ = client.Renew(p.store, lockName, turn, lookupPause)
	}
	return result
}

func askBackend(q *request, sealed []byte, plain string, deadline time.Time) *lookupResult {
	p := q.p
	// The backend's answer must not count as older than it is.
	mayRelease := unknownLongEnough(p, plain)
	r := backend.LookupRequest(q.r, p.lookupPath, q.key, entry.DescriptionOf(plain).Attempt)
	outcome, resp := backend.LookUp(context.WithValue(r.Context(), lookupKey, true), p.backend, r, deadline)

	if resp != nil {
		metrics.CountAs(metrics.Lookups, p.labels, metrics.LookupStored)
		return storeFound(q, sealed, entryAfter(p, true, plain, outcome, resp))
	}
	// A tombstone's request has begun to succeed, so release is not believed of it.
	if outcome != backend.NotFinal || entry.StateAt(plain, time.Now()) == entry.Tombstoned {
		metrics.CountAs(metrics.Lookups, p.labels, metrics.LookupNoAnswer)
		name := p.labels.Middleware
		logs.Limited(name+p.labels.Route+"lookup", name+": a lookup on the route "+p.labels.Route+" has settled nothing: the backend must "+
			"answer GET "+p.lookupPath+" with Idempotency-Control: store, or with release for a request that had no answer and no effect")
		return &lookupResult{}
	}
	if !mayRelease {
		metrics.CountAs(metrics.Lookups, p.labels, metrics.LookupTooEarly)
		return &lookupResult{}
	}
	metrics.CountAs(metrics.Lookups, p.labels, metrics.LookupReleased)
	return lockAgain(q, sealed)
}

// unknownLongEnough takes the latest possible time for an entry that does not say when it became unknown.
func unknownLongEnough(p *policy, plain string) bool {
	since, recorded := entry.UnknownSince(plain)
	if !recorded {
		since = since.Add(shorter(p.executionTimeout, p.inProgressTTL))
	}
	return p.lookupAfter == 0 || time.Since(since) >= p.lookupAfter
}

// storeFound replaces an entry with the one that a lookup has brought. What is not stored is not replayed: another may yet be.
func storeFound(q *request, old, plain []byte) *lookupResult {
	p := q.p
	value, ttl := sealEntry(p, sealerAt(p.keys, time.Now().UnixMilli()), q.storeKey, plain)
	found, err := client.Swap(p.store, q.storeKey, old, value, ttl)
	if err != nil {
		return &lookupResult{}
	}
	if found != store.Taken {
		announce(p, plain)
	}
	return &lookupResult{entry: plain, overtaken: found == store.Taken}
}

// lockAgain replaces an unknown entry with a new lock. If that is written and not confirmed, it ends as unknown and is looked up.
func lockAgain(q *request, old []byte) *lookupResult {
	held := newUnstoredLock(q)
	replaced, err := client.Replace(q.p.store, q.storeKey, old, held.sealed, q.p.lockTTL)
	if err != nil {
		return &lookupResult{}
	}
	if !replaced {
		return &lookupResult{overtaken: true}
	}
	return &lookupResult{held: held}
}
