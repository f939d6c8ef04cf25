package redisstore

import (
	"fmt"
	"runtime"
	"strings"

	"github.com/traefik-idempotency/idempotency/internal/logs"
)

// Commands that arrive while one is under way share the next write and its round trip.
// That saves most of the system calls, here and in Redis. A command that is alone waits for nothing.
const (
	maxBatch = 256
	// maxPending is the length of the line beyond which commands are refused.
	maxPending = 32 * maxBatch
	// maxBatchedValue keeps large writes from holding small ones up.
	maxBatchedValue = 16 << 10
)

// submit runs a command. With no server it asks the topology for one.
func submit(s *Store, srv *server, cmd *command) error {
	if srv == nil {
		return submitLocated(s, cmd)
	}
	if len(cmd.value) > srv.batchLimit {
		return runAlone(s, srv, cmd)
	}

	if srv.pending.Add(1) == 1 {
		lead(srv, cmd)
	} else {
		cmd.done = make(chan struct{})
		srv.queue <- cmd
		<-cmd.done
	}
	if cmd.served {
		return nil
	}
	return afterBatch(s, srv, cmd)
}

// lead sends a command that is alone, and then starts the pump if others have queued meanwhile.
func lead(srv *server, cmd *command) {
	sendBatch(srv, []*command{cmd})
	if srv.pending.Add(-1) > 0 {
		go pump(srv)
	}
}

// afterBatch follows up a command that was not answered, or was refused.
func afterBatch(s *Store, srv *server, cmd *command) error {
	// A connection that broke, or a recovered panic, leaves neither an error nor a refusal.
	brokeOff := cmd.failure == nil && cmd.refusal == ""
	// A full Redis refuses a plain SET, though the script can still replay.
	full := cmd.script == acquireScript && strings.HasPrefix(cmd.refusal, "OOM")
	if brokeOff || full || isLegacyRefusal(cmd.refusal) {
		return runAlone(s, srv, cmd)
	}
	return persist(s, cmd, srv, cmd.failure)
}

// pump sends batches until none is left.
func pump(s *server) {
	defer logs.Recover()

	var cmd *command
	for {
		waiting := s.pending.Load()
		count := waiting
		if count > maxBatch {
			count = maxBatch
		}
		batch := make([]*command, count)
		for i := range batch {
			cmd = <-s.queue
			batch[i] = cmd
		}

		if waiting <= maxPending {
			sendBatch(s, batch)
		} else {
			failBatch(batch, errBusy)
		}
		for _, cmd = range batch {
			close(cmd.done)
		}
		// The next batch fills while others have work to do. A timed wait would idle a few connections.
		runtime.Gosched()
		if s.pending.Add(-count) == 0 {
			return
		}
	}
}

// sendBatch leaves in each command its reply, or why there is none.
func sendBatch(s *server, batch []*command) {
	defer logs.Recover()

	c, err := take(s.pool)
	if c == nil {
		c = dialFor(s, batch, err)
		if c == nil {
			return
		}
	}
	if err = exchange(c, batch); err != nil {
		breakOff(s, c, batch, err)
		return
	}
	giveBack(s.pool, c)
}

// dialFor goes on from a take that gave no connection. If there is none to be had, it fails the batch.
func dialFor(s *server, batch []*command, refused error) *conn {
	if refused != nil {
		failBatch(batch, refused)
		return nil
	}
	c, err := s.dial()
	if err != nil {
		failBatch(batch, s.abandon(batch[0].key, err))
		return nil
	}
	return c
}

// breakOff deals with an exchange that failed. Unless Redis is silent, each command may try again by itself.
func breakOff(s *server, c *conn, batch []*command, err error) {
	c.close()
	for len(batch) > 1 && (batch[0].served || batch[0].refusal != "") {
		batch = batch[1:]
	}
	for _, cmd := range batch {
		cmd.uncertain = true
	}
	err = s.abandon(batch[0].key, fmt.Errorf("unreachable: %w", err))
	if isTimeout(err) {
		failBatch(batch, err)
	}
}

func failBatch(batch []*command, err error) {
	for _, cmd := range batch {
		cmd.failure = err
	}
}
