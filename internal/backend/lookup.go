package backend

import (
	"context"
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"time"

	"github.com/traefik-idempotency/idempotency/internal/config"
	"github.com/traefik-idempotency/idempotency/internal/payload"
	"github.com/traefik-idempotency/idempotency/internal/problem"
)

// attemptHeader has the id of an execution, on a route with lookups.
const attemptHeader = "Idempotency-Attempt"

// notForLookups matches the headers that describe a body, make a request conditional or partial, or change its method or protocol.
var notForLookups = regexp.MustCompile(
	`^(?i:content-.*|if-.*|range|digest|repr-digest|transfer-encoding|trailer|expect|upgrade|x-http-method.*|x-method-override)$`)

// WithAttempt returns the request with this id in attemptHeader, or with none if it is empty. Nothing that the client sent
// can stand in for the header, or have a proxy remove it.
func WithAttempt(r *http.Request, id string) *http.Request {
	out := r.WithContext(r.Context())
	out.Header = r.Header.Clone()
	for name := range out.Header {
		if strings.EqualFold(strings.ReplaceAll(name, "_", "-"), attemptHeader) {
			delete(out.Header, name)
		}
	}
	if strings.Contains(strings.ToLower(strings.Join(out.Header["Connection"], ",")), strings.ToLower(attemptHeader)) {
		delete(out.Header, "Connection")
	}
	if id != "" {
		out.Header.Set(attemptHeader, id)
	}
	return out
}

// LookupRequest returns the GET that asks about an attempt, with a retry's own headers. The pattern is a valid lookupPath.
func LookupRequest(retry *http.Request, pattern, key, attempt string) *http.Request {
	escaped := strings.ReplaceAll(url.QueryEscape(key), "+", "%20")
	if strings.Trim(escaped, ".") == "" {
		escaped = strings.ReplaceAll(escaped, ".", "%2E")
	}
	r := WithAttempt(retry, attempt)
	r.Method = http.MethodGet
	r.RequestURI = strings.ReplaceAll(pattern, config.KeyPlaceholder, escaped)
	// Nothing in the target is left to escape.
	r.URL, _ = url.ParseRequestURI(r.RequestURI)
	r.URL.Scheme = retry.URL.Scheme
	r.URL.Host = retry.URL.Host
	r.Body = http.NoBody
	r.ContentLength = 0
	r.TransferEncoding = nil
	r.Trailer = nil
	for name := range r.Header {
		if notForLookups.MatchString(name) {
			delete(r.Header, name)
		}
	}
	return r
}

// lookupAnswer is what a lookup's call has reported.
type lookupAnswer struct {
	outcome Outcome
	resp    *Response
}

// LookUp sends a lookup, and answers nobody. If the backend says store, it returns Final or TooLarge with the response.
// If the backend says release, it returns NotFinal, and for anything else Unanswered.
func LookUp(ctx context.Context, rules *Rules, r *http.Request, deadline time.Time) (Outcome, *Response) {
	labels := *rules.labels
	labels.Muted = true
	own := *rules
	own.labels = &labels
	own.problems = problem.WithLabels(rules.problems, &labels)
	own.lookup = true
	own.successes = nil

	answer := &lookupAnswer{outcome: Unanswered}
	Call(ctx, &own, discarding(), r, &payload.Body{}, deadline, false, func(outcome Outcome, resp *Response) bool {
		answer.outcome = outcome
		answer.resp = resp
		// As if the key were lost, which ends a call whose body is not needed.
		return false
	})
	if answer.resp != nil && answer.resp.control == "release" && answer.outcome == NotFinal {
		return NotFinal, nil
	}
	if answer.resp != nil && answer.resp.control == "store" && (answer.outcome == Final || answer.outcome == TooLarge) {
		return answer.outcome, answer.resp
	}
	return Unanswered, nil
}
