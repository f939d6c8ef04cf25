package main

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"
)

// The reasons for which a key may run again on a route with lookupPath.
const (
	releasedByLookup = "lookup said release"
	stoppedByFence   = "stopped by the fence"
)

// The violations that the runs with a known fault must find.
const (
	ranAgain        = "ran again"
	tookEffectTwice = "took effect more than once"
)

// checkAttemptIDs: every execution has an id of its own, which is not the client's.
func (c *checker) checkAttemptIDs(executions []execution) {
	seen := map[string]bool{"": true, clientsAttemptID: true}
	for _, e := range executions {
		if seen[e.fenceID] {
			c.addViolation("attempt %s has the Idempotency-Attempt %q, which is not new", e.attempt, e.fenceID)
		}
		seen[e.fenceID] = true
	}
}

// checkEffects: a key takes effect exactly once, since its clients retry until it has.
func (c *checker) checkEffects(key callerKey, executions []execution) {
	var effects []string
	for _, e := range executions {
		if e.tookEffect() {
			effects = append(effects, e.attempt)
		}
	}
	if len(effects) > 1 {
		c.addViolation("key %s of %s %s, in attempts %v", key.key, key.caller, tookEffectTwice, effects)
	}
	if len(effects) == 0 {
		c.addViolation("key %s of %s never took effect", key.key, key.caller)
	}
}

// checkLastAnswer: no key is left for a person. A client stops with a success, or because another request has its key.
func (c *checker) checkLastAnswer(a attempt) {
	contested := slices.ContainsFunc(c.attemptsByKey[a.callerKey()], func(other attempt) bool { return other.operation != a.operation })
	if a.status != http.StatusCreated && (a.outcome != "payload-mismatch" || !contested) {
		c.addViolation("key %s of %s is left for a person: attempt %s ended with %d %q%s",
			a.key, a.caller, a.id, a.status, a.outcome, c.eventsBefore(a))
	}
}

// eventsBefore has a line for each of the last things that began for an attempt's key before it ended.
func (c *checker) eventsBefore(last attempt) string {
	const mostLines = 30
	var lines []string
	add := func(start, end time.Time, format string, args ...any) {
		if !start.After(last.end) {
			lines = append(lines, fmt.Sprintf("\n      %s for %v: ", start.Format("15:04:05.000"), end.Sub(start).Round(time.Millisecond))+
				fmt.Sprintf(format, args...))
		}
	}
	for _, a := range c.attemptsByKey[last.callerKey()] {
		add(a.start, a.end, "attempt %s at gateway %d got %d %q", a.id, a.gateway, a.status, a.outcome)
	}
	for _, e := range c.executionsByKey[last.callerKey()] {
		add(e.start, e.end, "execution %.8s by %s: %s, fenced %t", e.fenceID, e.attempt, e.behaviour, e.fenced)
	}
	for _, l := range c.lookupsByKey[last.callerKey()] {
		add(l.start, l.end, "lookup of %.8s by %s: %s, released %t", l.fenceID, l.attempt, l.behaviour, l.released)
	}
	slices.Sort(lines)
	return strings.Join(lines[max(0, len(lines)-mostLines):], "")
}

// checkLookups: one lookup runs at a time for a key. A slow one may have been given up, so only prompt ones count.
func (c *checker) checkLookups(lookups []lookup) {
	slices.SortFunc(lookups, func(a, b lookup) int { return a.start.Compare(b.start) })
	for i, next := range lookups[1:] {
		previous := lookups[i]
		if next.start.Before(previous.end) && previous.end.Sub(c.attempts[previous.attempt].start) < writeTime &&
			!c.attempts[previous.attempt].left {
			c.addViolation("key %s of %s was looked up by attempts %s and %s at once", next.key, next.caller, previous.attempt, next.attempt)
		}
	}
}

// wasReleased: the execution took no effect, and a lookup for its very id said so before the next began.
func (c *checker) wasReleased(previous, next execution) bool {
	return !previous.tookEffect() && slices.ContainsFunc(c.lookupsByKey[previous.callerKey()], func(l lookup) bool {
		return l.released && l.fenceID == previous.fenceID && !l.end.After(next.start)
	})
}
