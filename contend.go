package idempotency

import (
	"strings"
	"sync/atomic"
	"time"
)

const (
	maxWaiters = 1024
	firstPoll  = 10 * time.Millisecond
	lastPoll   = 200 * time.Millisecond
)

// waiters counts the duplicates that are waiting in this process.
var waiters = new(atomic.Int64)

// contend refuses a request, unless an option offers it more.
func contend(p *plugin, q *request, refusal *problem) {
	s := p.settings
	switch {
	// A key under its lower-case name was dealt with by an outer instance of the plugin.
	case refusal == keyMissing && (!q.route.required || q.r.Header[strings.ToLower(s.HeaderName)] != nil):
		p.next.ServeHTTP(q.w, q.r)
	case refusal == storeUnavailable && s.PassOnStoreError:
		passUnprotected(p, q)
	case refusal == inProgress && s.WaitTimeout > 0:
		waitAndAnswer(p, q)
	default:
		refuse(p, q, refusal)
	}
}

func passUnprotected(p *plugin, q *request) {
	keepBody(q)
	mark(q, q.w.Header(), "unprotected")
	p.next.ServeHTTP(&unprotected{w: q.w}, outgoing(q.r.Context(), q))
}

// waitAndAnswer never passes a request unprotected, since its original is known to be running.
func waitAndAnswer(p *plugin, q *request) {
	if refusal := wait(p, q); refusal != nil {
		refuse(p, q, refusal)
	} else if q.found != "" {
		replay(p, q)
	} else {
		execute(p, q)
	}
}

// wait asks for the key again and again, holding no connection in between.
// Each try is an attempt to lock, so exactly one waiter takes over from an original that is released.
func wait(p *plugin, q *request) *problem {
	defer waiters.Add(-1)
	if waiters.Add(1) > maxWaiters {
		return inProgress
	}

	deadline := time.Now().Add(p.settings.WaitTimeout)
	pause := firstPoll
	for {
		left := time.Until(deadline)
		if left <= 0 {
			return inProgress
		}
		if pause > left {
			pause = left
		}
		time.Sleep(pause)
		if q.r.Context().Err() != nil {
			return inProgress
		}

		if refusal := acquire(p, q); refusal != inProgress {
			return refusal
		}
		pause += pause / 2
		if pause > lastPoll {
			pause = lastPoll
		}
	}
}
