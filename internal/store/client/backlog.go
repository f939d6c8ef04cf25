package client

import (
	"errors"
	"sync"
	"time"

	"github.com/traefik-idempotency/idempotency/internal/logs"
	"github.com/traefik-idempotency/idempotency/internal/metrics"
	"github.com/traefik-idempotency/idempotency/internal/store"
)

const (
	// maxBacklogWrites bounds the removals of stray locks apart from the other writes, which they must not crowd out.
	maxBacklogWrites = 10000
	// maxBacklogBytes bounds results only, which leaves room for their tombstones.
	maxBacklogBytes = 64 << 20
	maxBacklogAge   = 15 * time.Minute
	backlogPause    = 100 * time.Millisecond
	// confirmPause is the pause for a write that the master has, and too few replicas.
	confirmPause = 500 * time.Millisecond
	// maxDeliveries is how many writes are tried at once. They share round trips, and the wait for replicas.
	maxDeliveries = 128
	// maxRefusedAlone is how often in a row a result may fail while its lock can be written, before it becomes its tombstone.
	maxRefusedAlone = 3
	// strayArrivalTime is how long a lock may still arrive after Redis has begun to answer again.
	strayArrivalTime = 10 * time.Second
)

// pending is a write that the store has not taken, or not confirmed.
type pending struct {
	client *Client
	// stray marks the removal of a lock that may still be on its way to Redis.
	stray bool

	// The rest is guarded by the backlog's mutex. A write is replaced, never changed.
	write        *Write
	unconfirmed  bool
	refusedAlone int
	// busy is set while the background tries it, and done once it has left the backlog.
	busy    bool
	done    bool
	due     time.Time
	expires time.Time
	// watchUntil is when a stray lock can no longer arrive.
	watchUntil time.Time
}

// writeBacklog retries writes in the background. There is one for the process, so it outlives reloads.
type writeBacklog struct {
	mu      sync.Mutex
	writes  map[string][]*pending // by store key
	bytes   int
	strays  int
	running bool
}

var (
	backlog = &writeBacklog{writes: map[string][]*pending{}}
	// backlogged has a token for each write, and room for both kinds. Its length tells a request cheaply that nothing waits.
	backlogged = make(chan struct{}, 2*maxBacklogWrites)
	deliveries = make(chan struct{}, maxDeliveries)
)

// add reports false if there is no room.
func (b *writeBacklog) add(p *pending) bool {
	b.mu.Lock()
	defer b.mu.Unlock()

	w := p.write
	alike := len(backlogged) - b.strays
	if p.stray {
		alike = b.strays
	}
	if alike >= maxBacklogWrites || (len(w.Value) > len(w.Lock) && b.bytes+len(w.Value) > maxBacklogBytes) {
		logs.Limited("backlog full", "too many writes are waiting for Redis: results are reduced to tombstones, or lost")
		return false
	}
	p.expires = time.Now().Add(maxBacklogAge)
	b.writes[w.Key] = append(b.writes[w.Key], p)
	b.bytes += len(w.Value)
	if p.stray {
		b.strays++
	}
	backlogged <- struct{}{}
	metrics.SetPendingWrites(int64(len(backlogged)))

	if !b.running {
		b.running = true
		go b.drain()
	}
	return true
}

func (b *writeBacklog) remove(p *pending) {
	key := p.write.Key
	// A new slice, because deliverPending reads the old one without the mutex.
	var others []*pending
	for _, queued := range b.writes[key] {
		if queued != p {
			others = append(others, queued)
		}
	}
	b.writes[key] = others
	if len(others) == 0 {
		delete(b.writes, key)
	}

	p.done = true
	b.bytes -= len(p.write.Value)
	if p.stray {
		b.strays--
	}
	<-backlogged
	metrics.SetPendingWrites(int64(len(backlogged)))
}

func (b *writeBacklog) of(key string) []*pending {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.writes[key]
}

func (b *writeBacklog) state(p *pending) (*Write, bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return p.write, p.unconfirmed
}

// review decides, after an attempt at w, whether it is done, given up, reduced to its tombstone or tried again.
func (b *writeBacklog) review(p *pending, w *Write, a *attempt) {
	behindLock := a.rival != nil && (w.IsLock == nil || w.IsLock(a.rival))
	if loss := b.decide(p, w, a, behindLock); loss != 0 {
		w.Report(loss, a.rival)
	}
}

func (b *writeBacklog) decide(p *pending, w *Write, a *attempt, behindLock bool) Loss {
	b.mu.Lock()
	defer b.mu.Unlock()

	if p.done || p.write != w {
		return 0
	}
	now := time.Now()
	if a.err == nil && !behindLock {
		if p.stray && a.found != store.Owned && mayStillArrive(p, now) {
			return 0
		}
		b.remove(p)
		if a.found != store.Taken || len(w.Value) == 0 {
			return 0
		}
		return Superseded
	}
	if !now.Before(p.expires) {
		b.remove(p)
		return expired(w)
	}

	p.unconfirmed = errors.Is(a.err, store.ErrUnconfirmed)
	if p.unconfirmed {
		p.due = now.Add(confirmPause)
	}
	if !a.refusedAlone {
		p.refusedAlone = 0
	} else if !a.byRetry {
		p.refusedAlone++
	}
	if w.Tombstone == nil || (p.refusedAlone < maxRefusedAlone && !errors.Is(a.err, store.ErrFull)) {
		return 0
	}
	logs.Limited("backlog refused", "a result became a tombstone, because Redis took small writes and not this one")
	p.write = tombstoneOf(w)
	b.bytes += len(w.Tombstone) - len(w.Value)
	return Tombstoned
}

// mayStillArrive reports whether a stray lock that was not found may still arrive.
func mayStillArrive(p *pending, now time.Time) bool {
	if p.watchUntil.IsZero() {
		p.watchUntil = now.Add(strayArrivalTime)
	}
	return now.Before(p.watchUntil)
}

func expired(w *Write) Loss {
	if len(w.Value) == 0 {
		logs.Limited("release expired", "gave up on a release that Redis did not take in 15 minutes: under hold, its key may read as unknown")
		return 0
	}
	logs.Limited("backlog expired", "gave up on a write that Redis did not take in 15 minutes: its request may run again")
	return GivenUp
}

// claim returns the writes that are due, with values first. It reports false if none is left, which ends the draining.
func (b *writeBacklog) claim() ([]*pending, bool) {
	b.mu.Lock()
	defer b.mu.Unlock()

	now := time.Now()
	var values, removals []*pending
	for _, writes := range b.writes {
		for _, p := range writes {
			if p.busy || now.Before(p.due) {
				continue
			}
			p.busy = true
			if len(p.write.Value) > 0 {
				values = append(values, p)
			} else {
				removals = append(removals, p)
			}
		}
	}
	b.running = len(b.writes) > 0
	return append(values, removals...), b.running
}

func (b *writeBacklog) drain() {
	defer logs.Recover()

	for {
		// A long backlog is gone through less often, to leave the processor to requests.
		time.Sleep(backlogPause + time.Duration(len(backlogged))*200*time.Microsecond)
		due, more := b.claim()
		if !more {
			return
		}
		for _, p := range due {
			deliveries <- struct{}{}
			b.start(p)
		}
	}
}

// start is a function of its own because Yaegi's goroutines would share the loop's variable.
func (b *writeBacklog) start(p *pending) {
	go b.try(p)
}

func (b *writeBacklog) try(p *pending) {
	defer logs.Recover()
	defer b.unclaim(p)

	w, unconfirmed := b.state(p)
	b.review(p, w, deliver(newest(p.client), w, unconfirmed))
}

func (b *writeBacklog) unclaim(p *pending) {
	<-deliveries
	b.mu.Lock()
	p.busy = false
	b.mu.Unlock()
}
