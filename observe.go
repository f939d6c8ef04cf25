package idempotency

import (
	"context"
	"net/http"
	"strings"
	"sync/atomic"
	"time"

	"github.com/traefik-idempotency/idempotency/internal/backend"
	"github.com/traefik-idempotency/idempotency/internal/entry"
	"github.com/traefik-idempotency/idempotency/internal/logs"
	"github.com/traefik-idempotency/idempotency/internal/metrics"
	"github.com/traefik-idempotency/idempotency/internal/payload"
	"github.com/traefik-idempotency/idempotency/internal/problem"
	"github.com/traefik-idempotency/idempotency/internal/respond"
	"github.com/traefik-idempotency/idempotency/internal/store/client"
)

// Under mode: observe a request goes to the backend untouched. Beside it, a goroutine takes a copy through the stages
// that would enforce, on store keys of their own.

const (
	// maxObserverDelay bounds all that one request waits for that goroutine. maxBodyPause is how long it waits for its own client.
	maxObserverDelay = 500 * time.Millisecond
	maxBodyPause     = 25 * time.Millisecond
	// maxAwaitedBody is the largest body that is judged before it is sent on, so that requests are seen in the order of their arrival.
	maxAwaitedBody = 64 << 10

	observedSuffix = ":observed"
	// tooLargeToReplay is counted beside the outcome executed.
	tooLargeToReplay = "too-large-to-replay"
)

// observerKey is the context's key for the suffix of the nearest observer further out, whose entries an inner one must not find.
var observerKey = new(int)

// observation is one observed request.
type observation struct {
	// p is its route's policy, and resolved that of the route to which its dot segments lead.
	p, resolved *policy
	suffix      string
	tee         *payload.Tee
	watcher     *backend.Watcher
	r           *http.Request

	// Each context is done once its step is: Yaegi has no select. verdict and held are set before judged.
	judged, recorded       context.Context
	setJudged, setRecorded context.CancelFunc
	verdict                string
	held                   *lock
	outcomes               chan *observedOutcome
	// delay is how long the request has waited, in nanoseconds. atStore is set once the body is read.
	delay   atomic.Int64
	atStore atomic.Bool
	// shown is the value that the response got.
	shown string
}

type observedOutcome struct {
	outcome backend.Outcome
	resp    *backend.Response
}

func observe(p, resolved *policy, w http.ResponseWriter, r *http.Request) {
	o := &observation{p: p, resolved: resolved, suffix: observedSuffix, r: r, outcomes: make(chan *observedOutcome, 1)}
	if outer, nested := r.Context().Value(observerKey).(string); nested {
		o.suffix = outer + "+"
	}
	o.judged, o.setJudged = context.WithCancel(context.Background())
	o.recorded, o.setRecorded = context.WithCancel(context.Background())
	tee, copied, passed := payload.NewTee(r)
	o.tee = tee
	o.watcher = backend.NewWatcher(p.backend, w, r, o.showVerdict, o.passOutcome)
	defer endObservation(o)

	go judgeCopy(o, copied)
	if r.ContentLength >= 0 && r.ContentLength <= maxAwaitedBody && r.Header["Expect"] == nil {
		awaitVerdict(o)
	}
	backend.Watch(o.watcher, passed.WithContext(context.WithValue(r.Context(), observerKey, o.suffix)))
}

// judgeCopy finds the verdict, and records the outcome if the request would have run.
func judgeCopy(o *observation, r *http.Request) {
	defer logs.Recover()
	defer o.setRecorded()
	findVerdict(o, r)
	held := o.held
	if held == nil {
		return
	}
	if held.p.renewsLock {
		startRenewing(held)
	}
	backend.SetDeadline(o.watcher, held.deadline)
	result := <-o.outcomes
	endLock(held)

	p := held.p
	plain := entryAfter(p, p.hold, held.plain, result.outcome, result.resp)
	if entry.StateOf(plain) == entry.Completed {
		plain = []byte(entry.Complete(held.plain, result.resp.Status, "", ""))
	}
	if entry.StateOf(plain) == entry.Tombstoned && entry.ReasonOf(string(plain)) == entry.TooLarge {
		metrics.CountAs(metrics.Observed, p.labels, tooLargeToReplay)
	}
	// It is tried once: the writes that wait for the store belong to requests that are enforced.
	value, ttl := sealEntry(p, held.sealer, held.storeKey, plain)
	_, _ = client.Swap(p.store, held.storeKey, held.sealed, value, ttl)
}

// findVerdict leaves the verdict empty for a request that would pass untouched.
func findVerdict(o *observation, r *http.Request) {
	defer o.setJudged()
	q, p, refusal := identifyCopy(o, r)
	if refusal == nil {
		o.atStore.Store(true)
		q.storeKey += o.suffix
		q.outer = nil
		q.waits = true
		var found string
		o.held, found, refusal = acquire(q)
		if found != "" && p.webhook {
			checkDuplicate(q, found)
		}
	}

	switch {
	case o.held != nil:
		o.verdict = respond.Executed
	case refusal == nil || (refusal == problem.InProgress && p.waitTimeout > 0):
		o.verdict = respond.Replayed
	case refusal != problem.KeyMissing || p.required:
		o.verdict = verdictOf(p, refusal)
	}
}

func identifyCopy(o *observation, r *http.Request) (*request, *policy, *problem.Problem) {
	defer payload.StopTee(o.tee)
	body := &payload.Body{}
	defer payload.Release(body)

	p := o.p
	q, refusal := identify(p, r, body)
	if refusal == problem.KeyMissing && !p.required && o.resolved != nil && o.resolved != p {
		p = o.resolved
		q, refusal = identify(p, r, body)
	}
	return q, p, refusal
}

func verdictOf(p *policy, refusal *problem.Problem) string {
	if refusal == problem.StoreUnavailable && p.passOnStoreError {
		return respond.Unprotected
	}
	return refusal.Code
}

// awaitVerdict returns what enforcing would have done, or else what is keeping the answer.
func awaitVerdict(o *observation) string {
	for !await(o.judged, o, maxBodyPause) {
		if o.delay.Load() < int64(maxObserverDelay) && !payload.AwaitsClient(o.tee, maxBodyPause) {
			continue
		}
		if o.atStore.Load() {
			return verdictOf(o.p, problem.StoreUnavailable)
		}
		return problem.RequestIncomplete.Code
	}
	return o.verdict
}

// await waits for a step for so long at most, within the request's bound, and reports whether it is done.
func await(step context.Context, o *observation, most time.Duration) bool {
	if left := maxObserverDelay - time.Duration(o.delay.Load()); left > 0 && step.Err() == nil {
		start := time.Now()
		either, stop := context.WithTimeout(step, shorter(most, left))
		<-either.Done()
		stop()
		o.delay.Add(int64(time.Since(start)))
	}
	return step.Err() != nil
}

func (o *observation) showVerdict(header http.Header, timedOut bool) {
	o.shown = awaitVerdict(o)
	if payload.AwaitsClient(o.tee, 0) && strings.HasPrefix(o.r.Proto, "HTTP/1") {
		// Otherwise the server waits for the observer's read before it answers.
		header.Set("Connection", "close")
	}
	if timedOut {
		o.shown = problem.ExecutionTimeout.Code
	}
	if o.shown != "" {
		header.Set(respond.ObservedHeader, o.shown)
		metrics.CountAs(metrics.Observed, o.p.labels, o.shown)
	}
}

// passOutcome waits until the outcome is recorded, so that an immediate retry finds it.
func (o *observation) passOutcome(outcome backend.Outcome, resp *backend.Response) bool {
	if payload.ClientLeft(o.r) && (outcome == backend.Unanswered || outcome == backend.CutShort) {
		// An enforcer would have let the call go on, and it would most likely have succeeded.
		outcome = backend.Final
		resp = &backend.Response{Status: http.StatusOK}
	}
	if resp != nil {
		resp = &backend.Response{Status: resp.Status, Header: resp.Header, Trailer: resp.Trailer}
	}
	o.outcomes <- &observedOutcome{outcome: outcome, resp: resp}
	if o.judged.Err() != nil {
		await(o.recorded, o, maxObserverDelay)
	}
	return true
}

func endObservation(o *observation) {
	payload.EndTee(o.tee, o.r)
	if o.shown == respond.Executed && backend.TimedOut(o.watcher) {
		metrics.CountAs(metrics.Observed, o.p.labels, problem.ExecutionTimeout.Code)
	}
}
