package main

import (
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

// client performs operations until the run stops. Each uses a new key, which other callers and other
// requests sometimes use at the same moment, and is repeated once more a while later.
func (w *testbed) client(number int) {
	random := rand.New(rand.NewPCG(w.seed, uint64(1+number)))
	var past []operation
	for n := 0; !w.stopped.Load(); n++ {
		op := operation{caller: "ann", key: fmt.Sprintf("%d-%d", number, n), path: "/pay/1", payload: fmt.Sprint("amount=", random.IntN(1000))}
		if w.plan.large && random.IntN(10) == 0 {
			op.key += largeMark
		}
		batch := []operation{op}
		if w.plan.renewing && random.IntN(20) == 0 {
			op.key += longMark
			batch = []operation{op, op}
		}
		switch other := op; random.IntN(10) {
		case 0, 1, 2:
			batch = append(batch, op, op)
		case 3:
			other.caller = "bob"
			batch = append(batch, other)
		case 4:
			other.payload += "0"
			batch = append(batch, other)
		case 5:
			other.path = "/pay/2"
			batch = append(batch, other)
		}
		if past = append(past, op); len(past) > 10 {
			batch, past = append(batch, past[0]), past[1:]
		}

		var running sync.WaitGroup
		for i, op := range batch {
			own := rand.New(rand.NewPCG(random.Uint64(), 0))
			running.Go(func() { w.retryUntilFinal(op, fmt.Sprintf("%d-%d-%d", number, n, i), own) })
		}
		running.Wait()
	}
}

// retryUntilFinal retries with growing pauses, for longer than a lock lasts, until the answer is final.
func (w *testbed) retryUntilFinal(op operation, id string, random *rand.Rand) {
	tries, longestPause := 10, time.Minute
	if w.plan.lookups || op.isLong() {
		tries, longestPause = 300, 300*time.Millisecond
	}
	var a attempt
	for try := range tries {
		a = w.attempt(op, fmt.Sprint(id, "-", try), random)
		if a.final() || (w.stopped.Load() && !w.plan.lookups) {
			break
		}
		time.Sleep(min(5*time.Millisecond<<min(try, 10), longestPause))
	}
	w.history.addLastAttempt(a)
}

// final is false for what a client is told to retry, and for the 404 of a Traefik that is starting.
func (a attempt) final() bool {
	return a.status != 0 && a.status < 500 && a.status != http.StatusNotFound && !a.retryAfter
}

// repeatAll sends every operation of the run once more, so that an entry that was wrongly freed runs again.
func (w *testbed) repeatAll() {
	operations := w.history.operations()
	var clients sync.WaitGroup
	for number := range clientCount {
		clients.Go(func() {
			random := rand.New(rand.NewPCG(w.seed, uint64(2000+number)))
			for i := number; i < len(operations); i += clientCount {
				w.retryUntilFinal(operations[i], fmt.Sprint("last-", i), random)
			}
		})
	}
	clients.Wait()
}

// untilReleased is the work of a burst's requests.
const untilReleased = "held"

// burst is a number of requests that are at the backend together.
type burst struct {
	arrivals atomic.Int64
	released chan struct{}
	clients  sync.WaitGroup
}

// startBurst sends new keys through one gateway. Once answered, their clients retry at another until they have a final answer.
func (w *testbed) startBurst(gateway, count int) *burst {
	b := &burst{released: make(chan struct{})}
	w.burst.Store(b)
	for i := range count {
		id := fmt.Sprint("burst-", w.bursts, "-", i)
		op := operation{caller: "ann", key: id, path: "/pay/1", payload: "amount=1"}
		b.clients.Go(func() {
			w.send(attempt{operation: op, id: id, gateway: gateway}, script{behaviour: succeed, work: untilReleased, timeout: time.Minute})
			for try := range 300 {
				retry := attempt{operation: op, id: fmt.Sprint(id, "-", try), gateway: (gateway + 1) % gatewayCount}
				if w.send(retry, script{behaviour: succeed, timeout: time.Minute}).final() {
					return
				}
				time.Sleep(300 * time.Millisecond)
			}
		})
	}
	w.bursts++
	return b
}

var httpClient = &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 4 * clientCount}}

// script is what the backend is to do with an attempt and with its lookup, and how long the client waits.
type script struct {
	behaviour, work, lookup string
	timeout                 time.Duration
}

// clientsAttemptID is an Idempotency-Attempt that the plugin must replace.
const clientsAttemptID = "chosen-by-the-client"

func (w *testbed) attempt(op operation, id string, random *rand.Rand) attempt {
	a := attempt{operation: op, id: id, gateway: random.IntN(gatewayCount)}
	s := script{behaviour: succeed, timeout: 30 * time.Second}
	work := time.Duration(random.IntN(10)) * time.Millisecond
	rolls := 1000
	if w.plan.frequent {
		rolls = 260
	}
	switch roll := random.IntN(rolls); {
	case roll < 50:
		s.behaviour = fail
	case roll < 70:
		s.behaviour = drop
	case roll < 80:
		s.behaviour = cut
	case roll < 83:
		s.behaviour = stall
	case roll < 100 && w.plan.lookups:
		s.behaviour = lose
	case roll < 130 && w.plan.lookups:
		// From 1 ms to 4 s, so that it comes before, during and after its lookup.
		s.behaviour, work = delay, time.Millisecond<<random.IntN(13)
	}
	if op.isLong() {
		work = inProgressTTL + time.Duration(500+random.IntN(2500))*time.Millisecond
	}
	if random.IntN(25) == 0 {
		s.timeout = time.Duration(1+random.IntN(20)) * time.Millisecond
	}
	if w.plan.lookups {
		s.lookup = chooseLookup(random)
	}
	s.work = work.String()
	return w.send(a, s)
}

// chooseLookup lets about a quarter of the lookups fail.
func chooseLookup(random *rand.Rand) string {
	switch roll := random.IntN(100); {
	case roll < 25:
		return []string{fail, drop, cut, bareNotFound, bareOK}[roll%5]
	case roll < 27:
		return stall
	}
	return succeed
}

// send makes an attempt, and records it with what came of it.
func (w *testbed) send(a attempt, s script) attempt {
	op := a.operation
	a.start = time.Now()
	ctx, cancel := context.WithTimeout(context.Background(), s.timeout)
	defer cancel()
	r, err := http.NewRequestWithContext(ctx, http.MethodPost, "http://"+w.gateways[a.gateway].Addr+op.path, strings.NewReader(op.payload))
	if err != nil {
		panic(err)
	}
	// One attempt must be one request, and every gateway must see one host.
	r.GetBody, r.Host = nil, "api.test"
	r.Header = http.Header{
		"Idempotency-Key": {op.key}, "X-Api-Key": {op.caller}, "X-Attempt": {a.id},
		"X-Behaviour": {s.behaviour}, "X-Work": {s.work}, "X-Lookup": {s.lookup}, "Idempotency-Attempt": {clientsAttemptID},
	}

	resp, err := httpClient.Do(r)
	if err == nil {
		defer resp.Body.Close()
		var body []byte
		if body, err = io.ReadAll(resp.Body); err == nil {
			a.status, a.outcome, a.body = resp.StatusCode, resp.Header.Get("Idempotency-Status"), string(body)
			a.retryAfter = resp.Header.Get("Retry-After") != ""
			if text := strings.TrimRight(a.body, " "); a.status == http.StatusCreated && len(body)-len(text) == op.padding() {
				a.body = strings.Clone(text)
			} else if a.status == http.StatusCreated {
				a.body = fmt.Sprintf("%.100s, in %d bytes", text, len(body))
			} else {
				a.body = ""
			}
		}
	}
	a.end, a.left = time.Now(), err != nil && ctx.Err() != nil
	w.history.addAttempt(a)
	return a
}
