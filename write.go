package idempotency

import (
	"time"

	"github.com/traefik-idempotency/idempotency/internal/backend"
	"github.com/traefik-idempotency/idempotency/internal/entry"
	"github.com/traefik-idempotency/idempotency/internal/store"
	"github.com/traefik-idempotency/idempotency/internal/store/client"
)

// outcomeState is what an outcome of a backend call makes of the entry.
type outcomeState struct {
	// release and hold are its state under each value of onUnknownOutcome.
	release, hold entry.State
	reason        entry.Reason
}

var outcomeStates = map[backend.Outcome]outcomeState{
	backend.Final:          {release: entry.Completed, hold: entry.Completed},
	backend.TooLarge:       {release: entry.Tombstoned, hold: entry.Tombstoned, reason: entry.TooLarge},
	backend.CutShort:       {release: entry.Tombstoned, hold: entry.Tombstoned, reason: entry.CutShort},
	backend.Secret:         {release: entry.Tombstoned, hold: entry.Tombstoned, reason: entry.NoReplay},
	backend.NotFinal:       {release: entry.Released, hold: entry.Released},
	backend.AnsweredInside: {release: entry.Released, hold: entry.Released},
	backend.NeverSent:      {release: entry.Released, hold: entry.Released},
	backend.Unanswered:     {release: entry.Released, hold: entry.Unknown},
	backend.StatusHidden:   {release: entry.Unknown, hold: entry.Unknown},
}

// entryAfter returns the plaintext that follows another after an outcome, or nil if the key is released.
func entryAfter(p *policy, hold bool, previous string, outcome backend.Outcome, resp *backend.Response) []byte {
	row := outcomeStates[outcome]
	state := row.release
	if hold {
		state = row.hold
	}
	switch state {
	case entry.Completed:
		if plain := completedEntry(p.denied, previous, resp); plain != nil {
			return plain
		}
		return []byte(entry.Tombstone(previous, resp.Status, entry.TooLarge))
	case entry.Tombstoned:
		return []byte(entry.Tombstone(previous, resp.Status, row.reason))
	case entry.Unknown:
		return []byte(entry.UnknownFrom(previous, time.Now()))
	}
	return nil
}

// sealEntry returns the value for a plaintext, which is empty for a release, and how long it lives.
func sealEntry(p *policy, sealer *hourKey, storeKey string, plain []byte) ([]byte, time.Duration) {
	ttl := p.completedTTL
	switch entry.StateOf(plain) {
	case entry.Released:
		return nil, 0
	case entry.Tombstoned:
		ttl = p.tombstoneTTL
	case entry.Unknown:
		ttl = p.unknownTTL
	case entry.Completed:
		if p.compress {
			return sealCompressed(p.keys, sealer, storeKey, plain), ttl
		}
	}
	return seal(sealer, storeKey, plain), ttl
}

// write replaces a lock with an entry, or releases the key if that is nil. It reports false if another request holds the key.
func write(held *lock, plain []byte) bool {
	p := held.p
	value, ttl := sealEntry(p, held.sealer, held.storeKey, plain)
	found, err := client.Swap(p.store, held.storeKey, held.sealed, value, ttl)
	if err != nil || (found == store.Taken && plain != nil) {
		found = writeLater(held, plain, value, ttl, err)
	}
	if found == store.Taken {
		return false
	}
	announce(p, plain)
	return true
}

// complete is entryAfter and write for a final response without compression, the usual outcome. Yaegi would allocate for the others too.
func complete(held *lock, resp *backend.Response) bool {
	p := held.p
	plain := completedEntry(p.denied, held.plain, resp)
	if plain == nil {
		return writeTooLarge(held, resp)
	}
	value := seal(held.sealer, held.storeKey, plain)
	found, err := client.Swap(p.store, held.storeKey, held.sealed, value, p.completedTTL)
	return (err == nil && found != taken) || writeLater(held, plain, value, p.completedTTL, err) != taken
}

const taken = store.Taken

func writeTooLarge(held *lock, resp *backend.Response) bool {
	return write(held, entryAfter(held.p, false, held.plain, backend.TooLarge, resp))
}

// writeLater hands the store a value that it has not taken, and for a response the tombstone that may stand in for it.
func writeLater(held *lock, plain, value []byte, ttl time.Duration, cause error) store.Found {
	p := held.p
	state := entry.StateOf(plain)
	key := held.storeKey
	var head string
	if state != entry.Released {
		head = string(plain[:entry.HeadSize])
	}
	w := &client.Write{
		Key: key, Lock: held.sealed, LockExpires: held.written.Add(p.lockTTL), Value: value, TTL: ttl,
		IsLock: func(sealed []byte) bool { return entry.IsLock(open(p.keys, key, sealed)) },
		Report: func(loss client.Loss, rival []byte) { announceLoss(p, head, loss, open(p.keys, key, rival)) },
	}
	if state == entry.Completed {
		status, _, _, _ := entry.Response(string(plain))
		w.Tombstone, w.TombstoneTTL = sealEntry(p, held.sealer, key, []byte(entry.Tombstone(held.plain, status, entry.NotStored)))
	}
	return client.Recover(p.store, w, cause)
}
