package main

import (
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

var payment = operation{caller: "ann", key: "k", path: "/pay/1", payload: "1"}

func millis(n int) time.Time { return time.UnixMilli(int64(n)) }

func executed(id, behaviour string, from, to int) execution {
	return execution{operation: payment, attempt: id, fenceID: "id-" + id, behaviour: behaviour, start: millis(from), end: millis(to)}
}

func answered(id string, status int, outcome string, from, to int) attempt {
	return attempt{operation: payment, id: id, status: status, outcome: outcome, start: millis(from), end: millis(to)}
}

// requireViolation checks that the first violation has this text, or with no text that there is none.
func requireViolation(t *testing.T, want string, r report) {
	t.Helper()
	if want == "" {
		require.Empty(t, r.violations)
		return
	}
	require.NotEmpty(t, r.violations)
	require.Contains(t, r.violations[0], want)
}

func TestCheckerOnLookups(t *testing.T) {
	dropped, lost, second := executed("a", drop, 0, 1), executed("a", lose, 0, 1), executed("b", succeed, 100, 101)
	late, fenced, clientsID := executed("a", delay, 0, 500), executed("a", delay, 200, 500), dropped
	fenced.fenced, clientsID.fenceID = true, clientsAttemptID
	asked := func(by, id string, released bool, from, to int) lookup {
		return lookup{caller: "ann", key: "k", attempt: by, fenceID: id, released: released, start: millis(from), end: millis(to)}
	}
	release := []lookup{asked("b", "id-a", true, 50, 60)}
	replayOf := func(e execution) []attempt {
		a := answered("c", http.StatusCreated, "replayed", 600, 601)
		a.body = e.responseBody()
		return []attempt{a}
	}
	mismatch, other := answered("c", 422, "payload-mismatch", 600, 601), answered("d", 0, "", 0, 1)
	other.payload = "2"

	for desc, test := range map[string]struct {
		executions []execution
		lookups    []lookup
		// The first of the attempts is a client's last.
		attempts []attempt
		want     string
	}{
		"a lost answer is stored":    {[]execution{dropped}, nil, replayOf(dropped), ""},
		"a lost request is released": {[]execution{lost, second}, release, replayOf(second), ""},
		"a late attempt is fenced":   {[]execution{fenced, second}, release, replayOf(second), ""},
		"a late attempt, no fence":   {[]execution{late, second}, release, replayOf(second), tookEffectTwice},
		"run again without a lookup": {[]execution{lost, second}, nil, replayOf(second), ranAgain},
		"run again on a bare 404":    {[]execution{lost, second}, []lookup{asked("b", "id-a", false, 50, 60)}, replayOf(second), ranAgain},
		"another attempt's release":  {[]execution{lost, second}, []lookup{asked("b", "id-z", true, 50, 60)}, replayOf(second), ranAgain},
		"a fenced attempt's body":    {[]execution{fenced, second}, release, replayOf(fenced), "no execution answered"},
		"no effect":                  {[]execution{lost}, nil, []attempt{other}, "never took effect"},
		"the client's id":            {[]execution{clientsID}, nil, replayOf(dropped), "not new"},
		"left unknown":               {[]execution{dropped}, nil, []attempt{answered("c", 409, "outcome-unknown", 9, 9)}, "for a person"},
		"left cut short":             {[]execution{dropped}, nil, []attempt{answered("c", 413, "not-replayable", 9, 9)}, "for a person"},
		"a true mismatch":            {[]execution{dropped}, nil, []attempt{mismatch, other}, ""},
		"a false mismatch":           {[]execution{dropped}, nil, []attempt{mismatch}, "for a person"},
		"two lookups at once": {
			[]execution{dropped}, []lookup{asked("c", "id-a", false, 600, 620), asked("d", "id-a", false, 610, 630)}, replayOf(dropped), "at once",
		},
	} {
		t.Run(desc, func(t *testing.T) {
			h := &history{executions: test.executions, lookups: test.lookups, attempts: test.attempts, lastAttempts: test.attempts[:1]}
			requireViolation(t, test.want, check(h, rules{hold: true, confirmed: true, lookups: true}))
		})
	}
}

func TestKeyLeftForAPersonComesWithItsHistory(t *testing.T) {
	last, later := answered("c", 413, "not-replayable", 40, 70), answered("d", 201, "replayed", 80, 81)
	h := &history{
		executions: []execution{executed("a", cut, 10, 20)}, attempts: []attempt{later, last}, lastAttempts: []attempt{last},
		lookups: []lookup{{caller: "ann", key: "k", attempt: "c", fenceID: "id-a", behaviour: fail, start: millis(50), end: millis(55)}},
	}
	violations := check(h, rules{hold: true, lookups: true}).violations
	require.Regexp(t, `for a person.*
.*\.010 for 10ms: execution id-a by a: body cut short, fenced false
.*\.040 for 30ms: attempt c at gateway 0 got 413 "not-replayable"
.*\.050 for 5ms: lookup of id-a by c: backend error, released false$`, violations[len(violations)-1])
}
