package client

import (
	"errors"
	"testing"
	"time"

	"github.com/traefik-idempotency/idempotency/internal/store"
)

var errDown = errors.New("down")

// newBacklog returns one that no goroutine drains.
func newBacklog(t *testing.T) *writeBacklog {
	t.Cleanup(func() {
		for len(backlogged) > 0 {
			<-backlogged
		}
	})
	return &writeBacklog{writes: map[string][]*pending{}, running: true}
}

func waiting(key string, size int) *pending {
	return &pending{write: &Write{Key: key, Lock: make([]byte, 100), Value: make([]byte, size)}}
}

func (b *writeBacklog) after(p *pending, a attempt) Loss {
	var loss Loss
	p.write.Report = func(reported Loss, _ []byte) { loss = reported }
	b.review(p, p.write, &a)
	return loss
}

func TestBacklogIsBoundedInBytesCountAndTime(t *testing.T) {
	b := newBacklog(t)
	stray := func() *pending { return &pending{write: &Write{Key: "stray"}, stray: true} }
	for i := 0; i < maxBacklogWrites; i++ {
		equal(t, "a stray lock, which takes no other's room", b.add(stray()), true)
	}
	equal(t, "one more stray lock", b.add(stray()), false)

	large := waiting("large", maxBacklogBytes)
	equal(t, "a result that just fits", b.add(large), true)
	equal(t, "one more result", b.add(waiting("k", 101)), false)
	for i := 1; i < maxBacklogWrites; i++ {
		equal(t, "a tombstone", b.add(waiting("k", 100)), true)
	}
	equal(t, "one more release", b.add(waiting("k", 0)), false)

	equal(t, "loss while young", b.after(large, attempt{err: errDown}), 0)
	equal(t, "kept while young", len(b.writes["large"]), 1)
	large.expires = time.Now()
	equal(t, "loss when old", b.after(large, attempt{err: errDown}), GivenUp)
	equal(t, "dropped when old", len(b.writes["large"]), 0)
	equal(t, "room again", b.add(waiting("k", 101)), true)
}

func TestStrayLockIsWatchedThroughASecondOutage(t *testing.T) {
	b := newBacklog(t)
	stray := waiting("k", 0)
	stray.stray = true
	b.add(stray)

	b.after(stray, attempt{found: store.Vacant})
	equal(t, "watched after a first look", len(b.writes["k"]), 1)
	stray.watchUntil = time.Now()
	b.after(stray, attempt{err: errDown})
	equal(t, "kept while the store is down", len(b.writes["k"]), 1)
	b.after(stray, attempt{found: store.Vacant})
	equal(t, "dropped after the last look", len(b.writes["k"]), 0)
}

func TestResultWaitsBehindALockAndNotBehindAnEntry(t *testing.T) {
	b := newBacklog(t)
	result := waiting("k", 500)
	result.write.IsLock = func(entry []byte) bool { return string(entry) == "lock" }
	b.add(result)

	equal(t, "loss behind a lock", b.after(result, attempt{found: store.Taken, rival: []byte("lock")}), 0)
	equal(t, "kept behind a lock", len(b.writes["k"]), 1)
	equal(t, "loss behind an entry", b.after(result, attempt{found: store.Taken, rival: []byte("result")}), Superseded)
	equal(t, "bytes left", b.bytes, 0)
}

func TestOnlyAResultThatKeepsFailingAloneBecomesItsTombstone(t *testing.T) {
	b := newBacklog(t)
	result := waiting("k", 500)
	result.write.Tombstone = []byte("tombstone")
	b.add(result)

	refused, outage := attempt{err: errDown, refusedAlone: true}, attempt{err: errDown}
	byRetry := attempt{err: errDown, refusedAlone: true, byRetry: true}
	for _, a := range []attempt{refused, refused, outage, outage, outage, refused, byRetry, byRetry, refused} {
		equal(t, "loss", b.after(result, a), 0)
	}
	equal(t, "loss", b.after(result, refused), Tombstoned)
	equal(t, "value", string(result.write.Value), "tombstone")
	equal(t, "bytes", b.bytes, len("tombstone"))
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %#v, want %#v", what, got, want)
	}
}
