package backend

import (
	"context"
	"errors"
	"net/http"
	"net/http/httptest"
	"sync"
	"sync/atomic"
	"time"

	"github.com/traefik-idempotency/idempotency/internal/budget"
	"github.com/traefik-idempotency/idempotency/internal/metrics"
	"github.com/traefik-idempotency/idempotency/internal/payload"
	"github.com/traefik-idempotency/idempotency/internal/problem"
	"github.com/traefik-idempotency/idempotency/internal/respond"
	"github.com/traefik-idempotency/idempotency/internal/rpc"
)

// phase is how far a call has come. From passing on, its outcome has been reported.
type phase int

const (
	// awaiting: no status yet.
	awaiting phase = iota
	// ordinary: as buffering, for a small success with nothing in its headers to judge.
	ordinary
	// buffering: the body is collected, and the client has nothing yet.
	buffering
	// streaming: the body is collected and sent on.
	streaming
	// passing: the body is only sent on.
	passing
	// refusing: the client is to get a problem in place of the response.
	refusing
	// ended: nothing more goes to the client.
	ended
)

// call is one call of the backend, and the ResponseWriter of that call (capture.go).
type call struct {
	*Rules
	// w, r and body are the client's.
	w    http.ResponseWriter
	r    *http.Request
	body *payload.Body
	// contentType and connect are from the client's headers, which inner middlewares such as grpcWeb change in place.
	contentType []string
	connect     []string
	// nested is set if another instance of the plugin, further out, will judge the response too.
	nested bool
	// copied is set if the call only judges a copy of a response that goes to the client by another way (watch.go).
	copied    bool
	onOutcome Report
	cancel    context.CancelFunc
	// header is apart from the client's, so that it holds only what the backend and inner middlewares set.
	header http.Header
	// trace is nil unless the rules trace. Then sent is all that is known.
	trace *proxyTrace
	sent  atomic.Bool
	// These are for the handler's goroutine. returned stays false after a panic.
	timer *time.Timer
	// flowTimer ends the holding back of a response of unknown length.
	flowTimer *time.Timer
	counted   bool
	returned  bool

	// sending is held across each write of a body that has begun to flow. Whoever needs both mutexes takes it second.
	sending sync.Mutex

	// The mutex guards the rest against the timers. It is not held across a body write before the outcome is reported:
	// a client that stops reading must not be able to outlast the lock.
	sync.Mutex
	phase    phase
	resp     *Response
	timedOut bool
	// cut says that the body is incomplete, and that the client must be able to tell.
	cut     bool
	flushes bool
	// queue is nil until the response is streaming.
	queue *queue
	// share is nil until the collected body is large.
	share   *budget.Share
	refusal *problem.Problem
	// stopWatching is set once the call ends with its client. A context that never ends would keep a goroutine waiting.
	stopWatching func() bool
}

// Yaegi allocates for a name from another package on every call.
var metered = metrics.Served

const (
	connectHeader = rpc.ConnectHeader
	statusHeader  = respond.StatusHeader
	executed      = respond.Executed
)

// Call sends the request with this body to the backend, and answers the client. The outcome is reported by the deadline.
// The context gives its values to the handlers further in.
func Call(
	ctx context.Context, rules *Rules, w http.ResponseWriter, r *http.Request, body *payload.Body,
	deadline time.Time, nested bool, onOutcome Report,
) {
	// The call outlives a client that leaves: its retry will want the result.
	var cancel context.CancelFunc
	ctx, cancel = context.WithCancel(context.WithoutCancel(ctx))
	// As in Traefik, the nil type tells an inner compress middleware not to guess one.
	x := &call{
		Rules: rules, w: w, r: r, body: body, contentType: r.Header["Content-Type"], connect: r.Header[connectHeader],
		nested: nested, onOutcome: onOutcome, cancel: cancel, header: http.Header{"Content-Type": nil},
	}
	if rules.traces {
		ctx = traceExchanges(ctx, x)
	} else {
		ctx = traceSending(ctx, x)
	}
	r = outgoing(ctx, r, body)

	left := time.Until(deadline)
	if left <= 0 {
		refuseLate(x)
		return
	}
	x.timer = time.AfterFunc(left, x.expire)
	if len(metered) > 0 {
		countInFlight(x, 1)
	}
	defer finish(x)
	rules.next.ServeHTTP(x, r)
	x.returned = true
}

func countInFlight(x *call, delta int64) {
	x.counted = true
	metrics.AddInFlight(x.labels, delta)
}

// finish runs whether the call returned or panicked.
func finish(x *call) {
	x.cancel()
	if x.counted {
		countInFlight(x, -1)
	}
	// With the timers stopped in time, nothing else uses the call.
	if x.timer.Stop() && (x.flowTimer == nil || x.flowTimer.Stop()) && x.returned && x.phase == ordinary {
		deliverOrdinary(x, x.resp)
	} else if x.returned {
		endCall(x, false)
	} else {
		panicked := recover()
		endPanicked(x, panicked)
	}
}

// endPanicked lets a panic go on. An abort does not if the client got a problem, which must arrive whole.
func endPanicked(x *call, panicked interface{}) {
	aborted := isAbort(panicked)
	endCall(x, aborted)
	if !aborted {
		panic(panicked)
	}
}

// isAbort reports whether a panic is the one that the proxy raises when a response's body breaks off.
func isAbort(panicked interface{}) bool {
	err, _ := panicked.(error)
	return errors.Is(err, http.ErrAbortHandler)
}

// discarding returns the client of a call that answers nobody.
func discarding() *httptest.ResponseRecorder {
	recorder := httptest.NewRecorder()
	recorder.Body = nil
	return recorder
}

// endCall ends a call in any phase.
func endCall(x *call, aborted bool) {
	x.Lock()
	defer x.Unlock()
	defer budget.Release(x.share)
	defer awaitSending(x)

	if x.phase == awaiting && x.returned && !x.timedOut {
		beginResponse(x, http.StatusOK)
	}
	if x.phase == passing {
		readTrailer(x, x.resp)
		takeControl(x, x.resp.Trailer)
		awaitSending(x)
		respond.Trailer(x.w, x.resp.Trailer)
	} else if x.phase > awaiting && x.phase < passing && isWhole(x, x.resp) {
		deliverWithEnding(x, x.resp)
	} else if x.phase < passing {
		reportUnfinished(x, aborted)
	}

	if x.phase == refusing {
		writeRefusal(x, x.refusal, 0)
	}
	x.phase = ended
	if x.stopWatching != nil {
		x.stopWatching()
	}
	if x.flowTimer != nil {
		x.flowTimer.Stop()
	}
	if x.refusal == nil && !x.copied && !x.lookup && (aborted || (x.cut && x.returned)) {
		abort()
	}
}

// isWhole reports whether all of the body has arrived.
func isWhole(x *call, resp *Response) bool {
	if !x.returned || x.cut {
		return false
	}
	if resp.length == len(resp.Body) || resp.Status == http.StatusNoContent || resp.Status == http.StatusNotModified {
		return true
	}
	return x.r.Method == http.MethodHead || (resp.length < 0 && !x.timedOut && !endsInProxyError(resp))
}
