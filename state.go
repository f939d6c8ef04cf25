package idempotency

import (
	"errors"
	"sync/atomic"
	"time"

	"github.com/traefik-idempotency/idempotency/internal/backend"
	"github.com/traefik-idempotency/idempotency/internal/entry"
	"github.com/traefik-idempotency/idempotency/internal/payload"
	"github.com/traefik-idempotency/idempotency/internal/problem"
	"github.com/traefik-idempotency/idempotency/internal/store"
	"github.com/traefik-idempotency/idempotency/internal/store/client"
)

// acquire takes the lock, or finds the plaintext of an entry to replay, or says why neither can be.
func acquire(q *request) (*lock, string, *problem.Problem) {
	p := q.p
	key := q.storeKey
	now := time.Now()
	sealer, plain, sealed := sealLock(q, now.UnixMilli())
	found, err := client.Acquire(p.store, key, sealed, p.lockTTL)
	if err != nil {
		return nil, "", storeFailed(p, err)
	}
	if found == nil {
		return newLock(q, now, sealer, plain, sealed), "", nil
	}
	// Most retries come within the hour of their first attempt.
	plain = openWith(sealer, key, found)
	if entry.Completes(plain, q.claim, q.notes) {
		return nil, plain, nil
	}
	return examineEntry(q, found)
}

func storeFailed(p *policy, err error) *problem.Problem {
	if errors.Is(err, store.ErrForeign) {
		return unreadable(p, errDamaged)
	}
	if errors.Is(err, store.ErrKnown) {
		return problem.StoreUnavailableAfterRun
	}
	return problem.StoreUnavailable
}

// examineEntry goes on from the value of a store key that is taken.
func examineEntry(q *request, sealed []byte) (*lock, string, *problem.Problem) {
	if outer := ownerOf(q, sealed); outer != nil {
		return joinOuter(q, outer)
	}
	plain := open(q.p.keys, q.storeKey, sealed)
	if followForward(q, sealed, plain) {
		return acquire(q)
	}
	if plain == "" {
		return nil, "", unreadable(q.p, whyUnopened(q.p.keys, sealed))
	}

	refusal := refusalFor(q, plain)
	if refusal == nil {
		return nil, plain, nil
	}
	if refusal == problem.InProgress && !q.waits && waitTimeout(q) > 0 {
		return wait(q)
	}
	if (refusal == problem.OutcomePending || refusal == problem.ResponsePending) && !q.lookedUp {
		return settleByLookup(q, sealed, plain)
	}
	if refusal == problem.OutcomeUnknown {
		// A Traefik that was killed could not announce it.
		logUnknown(q.p)
	}
	return nil, "", refusal
}

// joinOuter goes on from the request's own lock, which an instance further out has taken.
func joinOuter(q *request, outer *lock) (*lock, string, *problem.Problem) {
	if !canShare(q, outer) {
		if !giveUpOuterLock(outer, q) {
			return nil, "", problem.StoreUnavailableAfterRun
		}
		return acquire(q)
	}
	held, earlier, refusal := shareOuterLock(q, outer)
	if earlier != "" {
		refusal = refusalFor(q, earlier)
	}
	if refusal != nil {
		return nil, "", refusal
	}
	return held, earlier, nil
}

// refusalFor returns nil for an entry that can be replayed to a request.
func refusalFor(q *request, plain string) *problem.Problem {
	p := q.p
	sameRequest, sameCaller := compareWithEntry(q, plain)
	state := entry.StateAt(plain, time.Now())
	switch {
	case !sameCaller:
		return problem.CredentialChanged
	case !sameRequest && state == entry.Locked && !p.comparesLocks:
		return problem.OtherInProgress
	case !sameRequest:
		return problem.PayloadMismatch
	case state == entry.Completed:
		return nil
	case state == entry.Locked:
		q.otherWait = longer(q.otherWait, entry.WaitOf(plain))
		return problem.InProgress
	case state == entry.Tombstoned && isRepairable(p, plain):
		return problem.ResponsePending
	case state == entry.Tombstoned:
		return problem.NotReplayableFor(string(entry.ReasonOf(plain)))
	case state == entry.Unknown && p.lookupPath != "":
		return problem.OutcomePending
	case state == entry.Unknown:
		return problem.OutcomeUnknown
	}
	return unreadable(p, errNewerFormat)
}

// settleByLookup asks the backend what became of an entry's request, and goes on from its answer.
func settleByLookup(q *request, sealed []byte, plain string) (*lock, string, *problem.Problem) {
	q.lookedUp = true
	result := lookUp(q, sealed, plain)
	if result.held != nil {
		return result.held, "", nil
	}
	if result.overtaken {
		held, found, refusal := acquire(q)
		if refusal == problem.StoreUnavailable {
			return nil, "", problem.StoreUnavailableAfterRun
		}
		if held == nil || result.entry == nil {
			return held, found, refusal
		}
		// The key has been freed meanwhile, but the request is known to have run.
		if !write(held, result.entry) {
			return nil, "", problem.OutcomePending
		}
	}
	if result.entry != nil {
		plain = string(result.entry)
	}
	if refusal := refusalFor(q, plain); refusal != nil {
		return nil, "", refusal
	}
	return nil, plain, nil
}

const (
	maxWaiters = 1024
	firstPoll  = 10 * time.Millisecond
	lastPoll   = 200 * time.Millisecond
)

// waiters counts the duplicates that are waiting in this process.
var waiters = new(atomic.Int64)

// waitTimeout is the longest that any instance in the chain is known to want.
func waitTimeout(q *request) time.Duration {
	return longer(longer(q.p.waitTimeout, q.otherWait), time.Duration(q.p.innerWait.Load()))
}

// wait repeats acquire while the original runs, and holds no connection in between.
// Each try is an attempt to lock, so exactly one waiter takes over from an original that is released.
func wait(q *request) (*lock, string, *problem.Problem) {
	q.waits = true
	defer waiters.Add(-1)
	if waiters.Add(1) > maxWaiters {
		return nil, "", problem.InProgress
	}

	deadline := time.Now().Add(waitTimeout(q))
	for pause := firstPoll; time.Until(deadline) > 0; pause = shorter(pause+pause/2, lastPoll) {
		time.Sleep(shorter(pause, time.Until(deadline)))
		if payload.ClientLeft(q.r) {
			break
		}

		held, found, refusal := acquire(q)
		if refusal == problem.StoreUnavailable {
			return nil, "", problem.StoreUnavailableAfterRun
		}
		if refusal != problem.InProgress {
			return held, found, refusal
		}
	}
	return nil, "", problem.InProgress
}

// finish gives the entry the state that the outcome calls for. It reports false if another request holds the key.
func (held *lock) finish(outcome backend.Outcome, resp *backend.Response) bool {
	if !endLock(held) {
		return true
	}
	if outcome == finalOutcome && !held.nested && held.role == keepsEntry && !held.p.compress {
		return complete(held, resp)
	}
	return writeOutcome(held, outcome, resp)
}

// Yaegi allocates for a name from another package on every call.
const finalOutcome = backend.Final

func writeOutcome(held *lock, outcome backend.Outcome, resp *backend.Response) bool {
	p := held.p
	// A shared entry is under an inner instance's hold only while that has not reported.
	plain := entryAfter(p, p.hold && (!held.holdIsInners || held.innerCalls > 0), held.plain, outcome, resp)
	if held.nested || held.role != keepsEntry {
		plain = entryInChain(held, plain)
		if held.shared {
			return true
		}
	}
	if plain == nil && outcome == backend.Unanswered && !p.hold && held.innerEntry == nil {
		announceDoubt(p)
	}
	return write(held, plain)
}
