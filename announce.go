package idempotency

import (
	"github.com/traefik-idempotency/idempotency/internal/entry"
	"github.com/traefik-idempotency/idempotency/internal/logs"
	"github.com/traefik-idempotency/idempotency/internal/metrics"
	"github.com/traefik-idempotency/idempotency/internal/payload"
	"github.com/traefik-idempotency/idempotency/internal/problem"
	"github.com/traefik-idempotency/idempotency/internal/store/client"
)

// announce tells the operator of an entry that has been written, if a retry cannot replay it.
func announce(p *policy, plain []byte) {
	state := entry.StateOf(plain)
	if state == entry.Unknown {
		announceUnknown(p)
	} else if state == entry.Tombstoned && !isRepairable(p, string(plain)) {
		metrics.Count(metrics.Tombstones, p.labels)
	}
}

// isRepairable reports whether a lookup may still bring a tombstone's response.
func isRepairable(p *policy, tombstone string) bool {
	return p.lookupPath != "" && entry.ReasonOf(tombstone) == entry.CutShort
}

func announceUnknown(p *policy) {
	metrics.Count(metrics.UnknownOutcomes, p.labels)
	logUnknown(p)
}

// announceLoss takes the head of an entry that the store did not take. The rival is the plaintext that was in its way, if any.
func announceLoss(p *policy, head string, loss client.Loss, rival string) {
	state := entry.State(head[:1])
	if loss == client.Tombstoned {
		metrics.Count(metrics.Tombstones, p.labels)
		return
	}
	if loss == client.Superseded {
		if entry.SameAttempt(head, rival) || (state == entry.Unknown && p.lookupPath != "") {
			// A lookup or an operator has settled it first.
			return
		}
		logs.Limited("backlog overtaken", "gave up on a write whose key has the entry of another request: both have run")
	}
	metrics.Count(metrics.LostResults, p.labels)
	if p.hold && loss == client.GivenUp && state != entry.Unknown {
		// The lock stays, past its lease.
		announceUnknown(p)
	}
}

// announceDoubt is for a key that is freed although its request may have taken effect.
func announceDoubt(p *policy) {
	metrics.Count(metrics.ReleasedInDoubt, p.labels)
	name := p.labels.Middleware
	logs.Limited(name+p.labels.Route+"doubt", name+": a request on the route "+p.labels.Route+" got no answer and may have taken effect, "+
		"but its retry will run: `onUnknownOutcome: hold` or lookupPath prevents that, and for slow calls "+
		"`renewLock: true` with a longer executionTimeout")
}

// checkDuplicate tells the operator if a webhook that is dropped as a duplicate has another body than the first delivery.
func checkDuplicate(q *request, found string) {
	if !payload.Differs(entry.BodyDigestOf(found), q.bodyDigest) {
		return
	}
	labels := q.p.labels
	metrics.Count(metrics.DifferingDuplicates, labels)
	logs.Limited(labels.Middleware+labels.Route+"differs", labels.Middleware+": a duplicate on the route "+labels.Route+
		" has another body than the first delivery, so it may be another event: check keyFrom, "+
		"or name what the sender changes on each attempt in ignoreFields")
}

func unreadable(p *policy, cause error) *problem.Problem {
	name := p.labels.Middleware
	logs.Limited(name+cause.Error(), name+": an entry cannot be opened: "+cause.Error())
	return problem.EntryUnreadable
}

// logUnknown asks for a person only where no lookup will settle the entry.
func logUnknown(p *policy) {
	if p.observes || p.lookupPath != "" {
		return
	}
	name := p.labels.Middleware
	advice := "run `idempotencyctl list --state unknown`, check the request at the backend, " +
		"then `idempotencyctl resolve` or `idempotencyctl release` it"
	if !p.onRedis {
		advice = "idempotencyctl cannot reach the in-memory store, so the key is held until it expires or Traefik restarts"
	}
	logs.Limited(name+p.labels.Route+"unknown", name+": the outcome of a request on the route "+p.labels.Route+" is unknown: "+advice)
}
