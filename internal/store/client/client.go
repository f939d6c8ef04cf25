// Package client is a middleware's way to its store. It times the calls, and retries the writes that fail.
package client

import (
	"errors"
	"sync"
	"time"

	"github.com/traefik-idempotency/idempotency/internal/metrics"
	"github.com/traefik-idempotency/idempotency/internal/store"
)

// Yaegi allocates for a name from another package on every call.
var metered = metrics.Served

// Client belongs to one middleware, with the options that it had at one time.
type Client struct {
	middleware string
	store      store.Store
}

const maxMiddlewares = 16384

var (
	latestMu sync.Mutex
	// latest has each middleware's newest client.
	latest = map[string]*Client{}
)

// New returns a client whose calls count in the metrics under the middleware's name.
// From here on, what an earlier client of that name cannot write goes to this store, since its options may be out of date.
func New(s store.Store, middleware string) *Client {
	latestMu.Lock()
	defer latestMu.Unlock()

	if len(latest) >= maxMiddlewares && latest[middleware] == nil {
		latest = map[string]*Client{}
	}
	c := &Client{middleware: middleware, store: s}
	latest[middleware] = c
	return c
}

// newest returns the client with the middleware's current options.
func newest(c *Client) *Client {
	latestMu.Lock()
	defer latestMu.Unlock()

	if current := latest[c.middleware]; current != nil {
		return current
	}
	return c
}

// Acquire writes the lock and returns nil if the key is free. Otherwise it returns the key's value.
// After an error the caller must not run under the lock, which is removed if it was written all the same.
func Acquire(c *Client, key string, lock []byte, ttl time.Duration) ([]byte, error) {
	if len(backlogged)+len(metered) > 0 {
		return acquireInTurn(c, key, lock, ttl)
	}
	found, err := c.store.Acquire(key, lock, ttl)
	if err != nil {
		removeStray(c, key, lock, err)
	}
	return found, err
}

// acquireInTurn lets the writes that wait for the key go first, and times the call.
func acquireInTurn(c *Client, key string, lock []byte, ttl time.Duration) ([]byte, error) {
	if len(backlogged) > 0 {
		if found, err := deliverPending(key); found != nil || err != nil {
			return found, err
		}
	}
	start := time.Now()
	found, err := c.store.Acquire(key, lock, ttl)
	if len(metered) > 0 {
		metrics.ObserveStore(c.middleware, "acquire", start, err != nil)
	}
	if err != nil {
		removeStray(c, key, lock, err)
	}
	return found, err
}

func removeStray(c *Client, key string, lock []byte, cause error) {
	if errors.Is(cause, store.ErrUncertain) {
		backlog.add(&pending{client: c, write: &Write{Key: key, Lock: lock}, stray: true})
	}
}

// Swap replaces the lock with the value, or removes it if the value is empty. After an error, call Recover.
func Swap(c *Client, key string, lock, value []byte, ttl time.Duration) (store.Found, error) {
	if len(metered) > 0 {
		return timedSwap(c, key, lock, value, ttl)
	}
	return c.store.Swap(key, lock, value, ttl)
}

func timedSwap(c *Client, key string, lock, value []byte, ttl time.Duration) (store.Found, error) {
	start := time.Now()
	found, err := c.store.Swap(key, lock, value, ttl)
	metrics.ObserveStore(c.middleware, "settle", start, err != nil)
	return found, err
}

// Renew writes a version of a lock over an earlier one, and reports false if the key holds no version of it.
// After an error it may have been written. Nothing tries it again.
func Renew(c *Client, key string, lock []byte, ttl time.Duration) (bool, error) {
	start := time.Now()
	renewed, err := c.store.Renew(key, lock, ttl)
	if len(metered) > 0 {
		metrics.ObserveStore(c.middleware, "renew", start, err != nil)
	}
	if err != nil {
		if current := newest(c); current != c {
			return Renew(current, key, lock, ttl)
		}
	}
	return renewed, err
}

// Replace writes the value, or clears the key if it is empty, and reports false unless the key holds exactly the old value
// or the new one. After store.ErrUncertain it may have been written. Nothing tries it again.
func Replace(c *Client, key string, old, value []byte, ttl time.Duration) (bool, error) {
	start := time.Now()
	replaced, err := c.store.Replace(key, old, value, ttl)
	if len(metered) > 0 {
		metrics.ObserveStore(c.middleware, "replace", start, err != nil)
	}
	if err != nil && !errors.Is(err, store.ErrUncertain) {
		if current := newest(c); current != c {
			return Replace(current, key, old, value, ttl)
		}
	}
	return replaced, err
}

// Loss is what became of a value that the store did not take.
type Loss int

const (
	// Tombstoned means that the tombstone stands in for the result.
	Tombstoned Loss = 1
	// GivenUp means that nothing records the request's end.
	GivenUp Loss = 2
	// Superseded means that the key has another entry, which stays.
	Superseded Loss = 3
)

// Write is a swap that failed, with what may stand in for it.
type Write struct {
	Key  string
	Lock []byte
	// LockExpires is when the store lets go of the lock by itself.
	LockExpires time.Time
	// Value is empty for a release.
	Value []byte
	TTL   time.Duration
	// Tombstone is set if Value is a result. It is no longer than the lock.
	Tombstone    []byte
	TombstoneTTL time.Duration
	// Report is told, perhaps from the background, if Value is not written, and of the entry in its way. A release needs none.
	Report func(loss Loss, rival []byte)
	// IsLock tells another request's lock, which Value outlasts if it is released, from an entry that stays.
	// Without it, Value waits behind either until it is too old.
	IsLock func(entry []byte) bool
}

// Recover sees to a write that failed, or with no cause to one that found the key taken.
// It returns Taken if another request is known to hold the key.
// A result for which there is no room, in the store or in the backlog, becomes its tombstone.
func Recover(c *Client, w *Write, cause error) store.Found {
	if cause == nil {
		if len(w.Value) > 0 {
			backlog.add(&pending{client: c, write: w})
		}
		return store.Taken
	}
	if !errors.Is(cause, store.ErrFull) && backlog.add(&pending{client: c, write: w, unconfirmed: errors.Is(cause, store.ErrUnconfirmed)}) {
		return store.Owned
	}
	if w.Tombstone == nil {
		if len(w.Value) > 0 {
			w.Report(GivenUp, nil)
		}
		return store.Owned
	}

	w.Report(Tombstoned, nil)
	found, err := Swap(c, w.Key, w.Lock, w.Tombstone, w.TombstoneTTL)
	if err != nil {
		return Recover(c, tombstoneOf(w), err)
	}
	return found
}

func tombstoneOf(w *Write) *Write {
	return &Write{
		Key: w.Key, Lock: w.Lock, LockExpires: w.LockExpires, Value: w.Tombstone, TTL: w.TombstoneTTL, Report: w.Report, IsLock: w.IsLock,
	}
}
