package backend

import (
	"bytes"
	"context"
	"net/http"

	"github.com/traefik-idempotency/idempotency/internal/budget"
	"github.com/traefik-idempotency/idempotency/internal/metrics"
	"github.com/traefik-idempotency/idempotency/internal/payload"
	"github.com/traefik-idempotency/idempotency/internal/problem"
	"github.com/traefik-idempotency/idempotency/internal/respond"
	"github.com/traefik-idempotency/idempotency/internal/rpc"
)

// report tells the caller the outcome, and returns false if another request has taken this one's place.
func report(x *call, outcome Outcome, resp *Response) bool {
	if outcome == Unanswered && x.trace == nil && !x.timedOut && !x.sent.Load() && resp != nil && resp.Status >= 500 {
		outcome = NeverSent
	}
	// A lookup that breaks off can be repeated, and may then bring the body.
	if x.statusOnly && (!x.lookup || outcome != CutShort) {
		outcome, resp = reduceForWebhook(outcome, resp)
	}
	return x.onOutcome(outcome, resp)
}

// reduceForWebhook keeps the status of a response, and a whole body if one was collected. The status alone is enough for a replay.
func reduceForWebhook(outcome Outcome, resp *Response) (Outcome, *Response) {
	if outcome == TooLarge || outcome == CutShort || outcome == Secret {
		return Final, &Response{Status: resp.Status, control: resp.control}
	}
	if outcome != Final || resp.Header == nil {
		return outcome, resp
	}
	header := http.Header{"Content-Type": resp.Header["Content-Type"], "Content-Encoding": resp.Header["Content-Encoding"]}
	return Final, &Response{Status: resp.Status, Header: header, Body: resp.Body, control: resp.control}
}

// deliverOrdinary reports an ordinary response, and then lets the client have it. One with trailers, or cut short, goes the long way.
func deliverOrdinary(x *call, resp *Response) {
	if len(x.header) != len(resp.Header) || (resp.length != len(resp.Body) && !isWhole(x, resp)) {
		endCall(x, false)
		return
	}
	if !x.onOutcome(Final, resp) {
		refuseRace(x)
		return
	}
	w := x.w
	mergeHeader(w.Header(), resp.Header)[statusHeader] = []string{executed}
	if x.counted {
		countExecuted(x)
	}
	w.WriteHeader(resp.Status)
	w.Write(resp.Body) //nolint:errcheck,gosec // The entry is there for a client that has left.
}

func countExecuted(x *call) {
	metrics.CountAs(metrics.Requests, x.labels, respond.Executed)
}

func refuseRace(x *call) {
	writeRefusal(x, problem.Race, 0)
}

// deliverWithEnding is deliverOrdinary for a response that may have trailers, or a status in its body, or has been streamed.
func deliverWithEnding(x *call, resp *Response) {
	readTrailer(x, resp)
	owner := report(x, judgeEnding(x, resp), resp)
	if x.phase == streaming {
		awaitSending(x)
		respond.Trailer(x.w, resp.Trailer)
	} else if owner {
		prepareHead(x, resp)
		respond.Whole(x.w, resp.Status, bytes.NewReader(resp.Body), resp.Trailer)
	} else {
		refuseRace(x)
	}
}

// reportUnfinished reports a call that ended, or ran out of time, before its response was whole.
func reportUnfinished(x *call, aborted bool) {
	if x.phase != awaiting {
		x.cut = true
		stopCollecting(x, cutOutcome(x.resp))
		return
	}

	if reportEarly(x, judgeNoStatus(x, aborted)) {
		respond.Mark(x.w.Header(), x.labels, respond.Executed)
	}
}

// stopCollecting reports a response that ran but cannot be kept, and sends on what has been collected.
func stopCollecting(x *call, outcome Outcome) {
	collected := x.resp.Body
	x.resp.Body = nil
	defer budget.Release(x.share)
	owner := report(x, judgeUnread(x, x.resp, outcome), x.resp)

	if x.phase == streaming && !x.lookup {
		passRest(x)
	} else if !owner {
		refuse(x, problem.Race)
	} else {
		x.flushes = true
		passRest(x)
		sendHead(x, x.resp)
		if len(collected) > 0 {
			_, _ = x.w.Write(collected)
		}
		respond.Flush(x.w)
	}
}

// reportEarly reports a call of which only the status matters. It returns false if the client is to get a problem instead.
func reportEarly(x *call, outcome Outcome) bool {
	payload.Keep(x.r, x.body)
	var bare *Response
	if x.resp != nil {
		bare = &Response{Status: x.resp.Status, control: x.resp.control}
	}
	if !report(x, outcome, bare) {
		refuse(x, problem.Race)
	} else if x.timedOut {
		refuse(x, problem.ExecutionTimeout)
	}
	return x.refusal == nil
}

// passRest lets a response whose outcome is reported take as long as it needs, but no longer than its client stays.
func passRest(x *call) {
	x.phase = passing
	x.stopWatching = context.AfterFunc(x.r.Context(), x.cancel)
}

// refuse ends the backend call. The problem is written when that has returned.
func refuse(x *call, refusal *problem.Problem) {
	x.phase = refusing
	x.refusal = refusal
	x.cancel()
}

func writeRefusal(x *call, refusal *problem.Problem, padding int) {
	problem.RefusePadded(x.problems, x.w, protocolHeaders(x), refusal, padding)
}

// protocolHeaders returns the headers that say in which protocol the client has called.
func protocolHeaders(x *call) http.Header {
	return http.Header{"Content-Type": x.contentType, rpc.ConnectHeader: x.connect}
}
