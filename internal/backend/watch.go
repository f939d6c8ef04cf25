package backend

import (
	"net/http"
	"strconv"
	"time"

	"github.com/traefik-idempotency/idempotency/internal/payload"
)

// Watcher passes a response to its client as it comes, and gives a copy to a call that judges it and answers nobody.
// It is the ResponseWriter of an observed request.
type Watcher struct {
	w    http.ResponseWriter
	copy *call
	// beforeHead may still set a header. timedOut says that an enforcer would have given up on the call.
	beforeHead func(header http.Header, timedOut bool)

	headSent bool
	out      *flusher
	// left is how much of the body is still to come, or negative if nobody knows.
	left int
}

// NewWatcher returns a watcher that reports the outcome as Call would, but without a deadline until SetDeadline gives one.
func NewWatcher(
	rules *Rules, w http.ResponseWriter, r *http.Request, beforeHead func(header http.Header, timedOut bool), onOutcome Report,
) *Watcher {
	x := &call{
		Rules: rules, w: discarding(), r: r, body: &payload.Body{}, contentType: r.Header["Content-Type"], connect: r.Header[connectHeader],
		copied: true, onOutcome: onOutcome, cancel: func() {}, header: http.Header{},
	}
	return &Watcher{w: w, out: &flusher{w: w}, copy: x, beforeHead: beforeHead}
}

// SetDeadline may be called once, from any goroutine.
func SetDeadline(v *Watcher, deadline time.Time) {
	x := v.copy
	x.Lock()
	defer x.Unlock()
	if x.phase < passing {
		x.timer = time.AfterFunc(time.Until(deadline), x.expire)
	}
}

// TimedOut reports whether the deadline came before the outcome.
func TimedOut(v *Watcher) bool {
	v.copy.Lock()
	defer v.copy.Unlock()
	return v.copy.timedOut
}

// Watch sends the request to the backend unchanged.
func Watch(v *Watcher, r *http.Request) {
	x := v.copy
	if r.Header["Upgrade"] != nil {
		// A writer of ours cannot be hijacked, so this response is not seen.
		v.beforeHead(v.w.Header(), false)
		defer x.onOutcome(NotFinal, nil)
		stopCopy(x)
		x.next.ServeHTTP(v.w, r)
		return
	}
	ctx := r.Context()
	if ctx.Value(http.ServerContextKey) == nil {
		ctx = withAborts(ctx)
	}
	ctx = traceExchanges(ctx, x)

	returned := false
	defer func() {
		if !returned {
			panicked := recover()
			endWatchPanicked(v, panicked)
		}
	}()
	x.next.ServeHTTP(v, r.WithContext(ctx))
	returned = true
	endWatch(v, true, false)
}

func stopCopy(x *call) {
	x.Lock()
	defer x.Unlock()
	x.phase = ended
	if x.timer != nil {
		x.timer.Stop()
	}
}

func endWatchPanicked(v *Watcher, panicked interface{}) {
	aborted := isAbort(panicked)
	endWatch(v, false, aborted)
	if aborted {
		abort()
	}
	panic(panicked)
}

// endWatch may be called again.
func endWatch(v *Watcher, returned, aborted bool) {
	x := v.copy
	stopFlushing(v.out)
	if !v.headSent {
		v.beforeHead(v.w.Header(), TimedOut(v))
	}
	x.Lock()
	x.returned = returned
	// By now the header has the trailers too.
	x.header = v.w.Header().Clone()
	x.Unlock()
	endCall(x, aborted)
	stopCopy(x)
}

// Header is the client's own.
func (v *Watcher) Header() http.Header {
	return headerOf(v.out)
}

// WriteHeader lets the copy have the head first, so that an outcome is recorded before the client can retry.
func (v *Watcher) WriteHeader(status int) {
	if v.headSent {
		// This is how fastProxy reports a body that was cut short.
		v.copy.WriteHeader(status)
		return
	}
	if status < 200 {
		v.w.WriteHeader(status)
		return
	}
	header := v.w.Header()
	v.headSent = true
	v.left = -1
	if length, err := strconv.Atoi(header.Get("Content-Length")); err == nil && header["Trailer"] == nil {
		v.left = length
	}

	v.beforeHead(header, TimedOut(v))
	v.copy.header = header.Clone()
	v.copy.WriteHeader(status)
	writeHead(v.out, status)
}

func (v *Watcher) Write(data []byte) (int, error) {
	if !v.headSent {
		v.WriteHeader(http.StatusOK)
	}
	_, _ = v.copy.Write(data)
	v.left -= len(data)
	if v.left == 0 {
		endWatch(v, true, false)
	}
	return writeBody(v.out, data)
}
