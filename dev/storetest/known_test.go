package storetest

import (
	"bytes"
	"crypto/rand"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/traefik-idempotency/idempotency/dev/rig"
	"github.com/traefik-idempotency/idempotency/internal/store"
	"github.com/traefik-idempotency/idempotency/internal/store/client"
	"github.com/traefik-idempotency/idempotency/internal/store/redis"
)

func TestKeyWithAWaitingResultIsKnownThoughRedisIsDown(t *testing.T) {
	c := client.New(newRedisStore(rig.FreeAddr()), "test")
	// The backlog is the process's, and outlasts a run of this test.
	key := rand.Text()
	_, err := client.Acquire(c, key, []byte("lock"), time.Hour)
	require.Error(t, err)
	require.NotErrorIs(t, err, store.ErrKnown)

	result := &client.Write{Key: key, Lock: []byte("lock"), Value: []byte("result"), TTL: time.Hour, Report: func(client.Loss, []byte) {}}
	client.Recover(c, result, err)
	_, err = client.Acquire(c, key, []byte("retry"), time.Hour)
	require.ErrorIs(t, err, store.ErrKnown)
}

func TestLargeEntryThatCannotBeFetchedIsKnown(t *testing.T) {
	relay, err := rig.StartRelay(startRedis(t), 0)
	require.NoError(t, err)
	defer relay.Close()
	s := newRedisStore(relay.Addr)
	_, err = s.Swap("k", []byte("lock"), make([]byte, 100<<10), time.Hour)
	require.NoError(t, err)

	relay.OnWrite(func(command []byte) rig.Fault {
		if bytes.Contains(command, []byte("\r\nacquire-large\r\n")) {
			return rig.CutBefore
		}
		return rig.Deliver
	})
	_, err = s.Acquire("k", []byte("retry"), time.Hour)
	require.ErrorIs(t, err, store.ErrKnown)
}

func TestWritesShareTheirWaitAndAnUnconfirmedLockIsKnown(t *testing.T) {
	d, err := rig.StartReplicated(1, 0)
	require.NoError(t, err)
	defer d.Close()
	master := d.Nodes[0]
	s := redis.New(&redis.Options{
		Endpoints: []string{master.Addr}, MaxConns: 4, MinReplicas: 1,
		DialTimeout: 20 * time.Second, ReadTimeout: 4 * time.Second, WriteTimeout: 4 * time.Second,
	})

	var locking sync.WaitGroup
	for i := range 200 {
		locking.Go(func() {
			_, err := s.Acquire(strconv.Itoa(i), []byte("lock"), time.Hour)
			assert.NoError(t, err)
		})
	}
	locking.Wait()
	require.Regexp(t, `^calls=\d\d?,`, master.Info("cmdstat_wait"))

	d.Nodes[1].Freeze()
	// The first waits for the replica. The second writes nothing.
	_, err = s.Acquire("first", []byte("lock"), time.Hour)
	require.ErrorIs(t, err, store.ErrKnown)
	require.ErrorIs(t, err, store.ErrUncertain)
	_, err = s.Acquire("second", []byte("lock"), time.Hour)
	require.ErrorIs(t, err, store.ErrKnown)
	require.NotErrorIs(t, err, store.ErrUncertain)
	held, err := s.Get("second")
	require.NoError(t, err)
	require.Nil(t, held)
}

func TestRenewalsAndReplacementsWorkOnAFullRedisAndWaitForReplicas(t *testing.T) {
	d, err := rig.StartReplicated(1, 0)
	require.NoError(t, err)
	defer d.Close()
	s := redis.New(&redis.Options{
		Endpoints: []string{d.Nodes[0].Addr}, MaxConns: 4, MinReplicas: 1,
		DialTimeout: 20 * time.Second, ReadTimeout: 4 * time.Second, WriteTimeout: 4 * time.Second,
	})
	succeeds := func(done bool, err error) {
		t.Helper()
		require.NoError(t, err)
		require.True(t, done)
	}
	_, err = s.Acquire("k", []byte("lock"), time.Hour)
	require.NoError(t, err)

	_, err = d.Nodes[0].Do("CONFIG", "SET", "maxmemory", 1)
	require.NoError(t, err)
	succeeds(s.Renew("k", []byte("lock"), time.Hour))
	succeeds(s.Replace("k", []byte("lock"), []byte("claim"), time.Hour))

	d.Nodes[1].Freeze()
	_, err = s.Renew("k", []byte("claim"), time.Hour)
	require.ErrorIs(t, err, store.ErrUnconfirmed)
	_, err = s.Replace("k", []byte("claim"), []byte("result"), time.Hour)
	require.ErrorIs(t, err, store.ErrUnconfirmed)
	require.ErrorIs(t, err, store.ErrUncertain)
}
