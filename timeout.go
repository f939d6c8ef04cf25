package idempotency

import (
	"strings"
	"time"

	"github.com/traefik-idempotency/idempotency/internal/logs"
)

const (
	// cancelGrace is how long a cancelled backend call gets to return. Traefik's fastProxy ignores cancellation.
	cancelGrace = 100 * time.Millisecond
	// overrulePadding pushes a problem through the server's buffers while the handler is still blocked.
	// Flush will not do: an outer retry middleware that is discarding the problem would send a 200.
	overrulePadding = 16 << 10
)

// refuseLate frees a key whose lock took all the time there was. By now another request may hold it,
// so this one must not run, even under onStoreError: pass.
func refuseLate(p *plugin, q *request) {
	logs.Limited(p.name+"late lock", p.name+": taking a lock lasted longer than executionTimeout")
	keepBody(q)
	abandon(q, stateReleased)
	refuse(p, q, storeUnavailable)
}

// expire is the timer of executionTimeout.
func (x *execution) expire() {
	defer logs.Recover()
	x.mu.Lock()
	defer x.mu.Unlock()

	if x.phase < passing {
		x.timedOut = true
		x.cancel()
		time.AfterFunc(cancelGrace, func() { overrule(x) })
	}
}

// overrule settles the entry of a call that has ignored its cancellation, and answers in its place.
func overrule(x *execution) {
	defer logs.Recover()
	x.mu.Lock()
	defer x.mu.Unlock()

	switch x.phase {
	case awaiting:
		giveUp(x, false)
	case buffering, streaming:
		x.cut = true
		bury(x)
	}

	if x.phase == refusing {
		if x.q.r.ProtoMajor == 1 {
			// The connection stays busy until the backend lets go.
			x.q.w.Header().Set("Connection", "close")
		}
		writeProblem(x.p, x.q, x.refusal, strings.Repeat(" ", overrulePadding))
		x.phase = ended
	}
}
