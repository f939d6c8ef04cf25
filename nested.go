package idempotency

import (
	"time"

	"github.com/traefik-idempotency/idempotency/internal/chain"
	"github.com/traefik-idempotency/idempotency/internal/entry"
	"github.com/traefik-idempotency/idempotency/internal/identity"
	"github.com/traefik-idempotency/idempotency/internal/problem"
	"github.com/traefik-idempotency/idempotency/internal/store"
	"github.com/traefik-idempotency/idempotency/internal/store/client"
)

// This file carries out, on locks and stores, what the package chain decides for instances of the plugin in one chain.

// outerLocks returns the locks further out, the nearest first.
func outerLocks(nearest *lock) []*lock {
	var locks []*lock
	for outer := nearest; outer != nil; outer = enclosingLock(outer.ctx) {
		locks = append(locks, outer)
	}
	return locks
}

func policyOf(held *lock) *policy {
	held.Lock()
	defer held.Unlock()
	return held.p
}

// enterChain gives each instance further out its role. It comes before the inner instance asks its store, which may fail.
func enterChain(q *request) {
	if q.p.waitTimeout > 0 {
		firstInnerWait.Do(func() { innerWaitSeen <- struct{}{} })
	}
	for _, outer := range outerLocks(q.outer) {
		p := policyOf(outer)
		p.innerWait.Store(int64(q.p.waitTimeout))
		q.otherWait = longer(q.otherWait, p.waitTimeout)

		role := chain.OuterRole(p.chain, q.p.chain, outer.header, q.r.Header)
		if role == chain.GivesUpEntry {
			giveUpOuterLock(outer, q)
		} else {
			keepOuterLock(outer, role, q.p.waitTimeout)
		}
	}
}

// keepOuterLock records the role of an instance that keeps its lock, and lets the duplicates that find that lock wait.
func keepOuterLock(outer *lock, role chain.Role, wait time.Duration) {
	outer.Lock()
	waits := !outer.ended && !outer.shared && wait > outer.p.waitTimeout && entry.WaitOf(outer.plain) == 0
	if waits {
		outer.plain = entry.AddNote(outer.plain, entry.Wait(wait))
	}
	if !outer.ended && role != chain.KeepsEntry {
		outer.role = role
	}
	outer.Unlock()
	if waits {
		// Without it a duplicate is only told to come back.
		_, _ = writeVersion(outer)
	}
}

// giveUpOuterLock ends an outer instance's lock before the request runs, and reports false if it had ended already.
// If the inner instance wants that store key, a forward is left there: the outer one must not find the inner's entry.
func giveUpOuterLock(outer *lock, q *request) bool {
	applyOuterHold(q, policyOf(outer))
	if !endLock(outer) {
		return false
	}
	if outer.shared {
		return true
	}
	if !wantsStoreKey(q, outer) {
		write(outer, nil)
		return true
	}

	var others []*chain.Options
	for _, other := range outerLocks(q.outer) {
		others = append(others, policyOf(other).chain)
	}
	plain := []byte(entry.Forward(q.claim, time.Now(), chain.Instances(q.p.chain, others)))
	value := seal(outer.sealer, outer.storeKey, plain)
	if _, err := client.Swap(outer.p.store, outer.storeKey, outer.sealed, value, forwardTTL(q.p)); err != nil {
		writeLater(outer, nil, nil, 0, err)
	}
	return true
}

// wantsStoreKey also counts the store keys to which forwards lead. A middleware that is on both sides has been led there itself.
func wantsStoreKey(q *request, outer *lock) bool {
	key := q.storeKey
	for len(key) < len(outer.storeKey) && outer.p.chain.ID != q.p.chain.ID {
		key = identity.InnerStoreKey(key)
	}
	return key == outer.storeKey
}

// forwardTTL outlasts any entry that the policy is about to write.
func forwardTTL(p *policy) time.Duration {
	return p.executionTimeout + p.inProgressTTL + longer(p.completedTTL, longer(p.tombstoneTTL, p.unknownTTL))
}

// applyOuterHold puts a request under the hold of an instance whose entry it decides.
func applyOuterHold(q *request, outer *policy) {
	if outer.hold && !q.p.hold {
		q.p = withHold(q.p)
		q.notes += describeRequest(q)
	}
}

// followForward reports whether an entry is a forward, and then moves the request to the store key that is its own.
func followForward(q *request, sealed []byte, plain string) bool {
	for _, outer := range outerLocks(q.outer) {
		if plain == "" {
			// The instances may have different encryption keys.
			plain = open(policyOf(outer).keys, q.storeKey, sealed)
		}
	}
	instances := entry.ForwardOf(plain)
	if instances == "" {
		return false
	}
	sameRequest, sameCaller := entry.Compare(plain, q.claim, "")
	if chain.IsOuter(instances, q.p.chain, q.outer != nil, sameRequest && sameCaller) {
		q.storeKey = identity.OuterStoreKey(q.storeKey)
		return true
	}
	// If this fails, the forward only keeps the life that it has.
	_, _ = client.Renew(q.p.store, q.storeKey, sealed, forwardTTL(q.p))
	q.storeKey = identity.InnerStoreKey(q.storeKey)
	return true
}

// ownerOf returns the lock further out that is this very value, or nil.
func ownerOf(q *request, sealed []byte) *lock {
	for _, outer := range outerLocks(q.outer) {
		if !outer.shared && store.SameLock(outer.first, sealed) {
			return outer
		}
	}
	return nil
}

// canShare reports whether a retry that reaches only the inner instance would take the outer's entry for its own.
func canShare(q *request, outer *lock) bool {
	outer.Lock()
	defer outer.Unlock()
	sameRequest, sameCaller := entry.Compare(outer.plain, q.claim, q.notes)
	return sameRequest && sameCaller
}

// shareOuterLock returns a lock that stands for an outer instance's. If a retry middleware in between has repeated the request,
// it returns the entry that the earlier attempt has left instead.
func shareOuterLock(q *request, outer *lock) (*lock, string, *problem.Problem) {
	applyOuterHold(q, policyOf(outer))
	held := newUnstoredLock(q)
	held.shared = true

	outer.Lock()
	ended := outer.ended
	earlier := string(outer.innerEntry)
	addsHold := q.p.hold && !outer.p.hold
	if !ended && earlier == "" {
		mergePolicies(outer, q, addsHold)
		held.plain = outer.plain
		held.first = outer.first
	}
	outer.Unlock()
	if ended {
		return nil, "", problem.StoreUnavailableAfterRun
	}
	if earlier != "" {
		return nil, earlier, nil
	}

	if addsHold {
		if written, err := writeVersion(outer); err != nil || !written {
			reportToOuter(outer, nil, 1)
			return nil, "", problem.StoreUnavailableAfterRun
		}
	}
	return held, "", nil
}

// mergePolicies lets a shared entry live as long as either instance wants, under either's hold. It needs the lock's mutex.
func mergePolicies(outer *lock, q *request, addsHold bool) {
	both := *outer.p
	both.completedTTL = longer(both.completedTTL, q.p.completedTTL)
	both.tombstoneTTL = longer(both.tombstoneTTL, q.p.tombstoneTTL)
	both.unknownTTL = longer(both.unknownTTL, q.p.unknownTTL)
	outer.p = &both
	if addsHold {
		outer.p = withHold(outer.p)
		outer.plain = entry.AddNote(outer.plain, describeRequest(q))
		outer.holdIsInners = true
	}
	outer.role = chain.SharesEntry
	outer.innerCalls++
}

// entryInChain corrects the entry that an instance would write by what an inner one has decided, and reports it further out.
func entryInChain(held *lock, plain []byte) []byte {
	own := entry.StateOf(plain)
	inner := entry.StateOf(held.innerEntry)
	if held.role == chain.SharesEntry && chain.UsesInner(own, inner) {
		plain = held.innerEntry
	}
	if held.role == chain.KeepsTombstone {
		plain = entryWithoutResponse(held, chain.TombstoneState(own, inner))
	}

	for _, outer := range outerLocks(enclosingLock(held.ctx)) {
		if held.shared && store.SameLock(outer.first, held.first) && !outer.shared {
			reportToOuter(outer, plain, 1)
		} else {
			reportToOuter(outer, plain, 0)
		}
	}
	return plain
}

// entryWithoutResponse is never unknown on a route with lookups, since the backend may have got another instance's attempt.
func entryWithoutResponse(held *lock, state entry.State) []byte {
	if state == entry.Released {
		return nil
	}
	if state == entry.Unknown && held.p.lookupPath == "" {
		return []byte(entry.UnknownFrom(held.plain, time.Now()))
	}
	return []byte(entry.Tombstone(held.plain, 0, entry.NotStored))
}

// reportToOuter passes on an inner instance's entry, and how many calls under a shared lock have ended with it.
// A shared entry takes only the result of such a call, whose claim is its own.
func reportToOuter(outer *lock, plain []byte, sharedCalls int) {
	outer.Lock()
	defer outer.Unlock()
	if outer.ended || (outer.role == chain.SharesEntry && sharedCalls == 0) {
		return
	}
	outer.innerCalls -= sharedCalls
	if outer.innerEntry == nil {
		outer.innerEntry = plain
	}
}
