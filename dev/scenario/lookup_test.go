package scenario

import (
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/traefik-idempotency/idempotency/dev/rig"
)

// finder is a backend whose lookups a scenario answers.
type finder struct {
	*site
	answer  atomic.Pointer[http.HandlerFunc]
	lookups atomic.Int64
	latest  atomic.Pointer[http.Request]
}

func newFinder(t *testing.T, c setup) *finder {
	t.Helper()
	f := &finder{}
	f.says(404, "")
	work := c.backend
	if work == nil {
		work = answering
	}
	c.options = rig.Merge(options{"lookupPath": "/found/{key}", "lookupAfter": "0s"}, c.options)
	c.backend = func(w http.ResponseWriter, r *http.Request) {
		if r.Method != http.MethodGet {
			work(w, r)
			return
		}
		f.executions.Add(-1)
		f.latest.Store(r)
		f.lookups.Add(1)
		(*f.answer.Load())(w, r)
	}
	f.site = newSite(t, c)
	return f
}

func (f *finder) does(answer http.HandlerFunc) {
	f.answer.Store(&answer)
}

func saying(status int, control string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		if control != "" {
			w.Header().Set("Idempotency-Control", control)
		}
		w.Header().Set("Set-Cookie", "a=b")
		w.Header().Set("Location", "/found")
		w.WriteHeader(status)
		_, _ = io.WriteString(w, "found")
	}
}

func (f *finder) says(status int, control string) {
	f.does(saying(status, control))
}

// lose leaves an unknown entry, and returns the id of its attempt.
func (f *finder) lose(edits ...edit) string {
	f.t.Helper()
	f.send(append(edits, header("X-Drop", "yes"))...).proxyError()
	got, _ := f.received()
	return got.Header.Get("Idempotency-Attempt")
}

// asks retries until one has led to a lookup.
func (f *finder) asks(edits ...edit) reply {
	f.t.Helper()
	var last reply
	before := f.lookups.Load()
	await(f.t, "a retry led to a lookup", func() bool {
		last = f.send(edits...)
		return f.lookups.Load() > before
	})
	return last
}

func (r reply) pending() {
	r.t.Helper()
	r.is(http.StatusConflict, "outcome-unknown")
	require.Equal(r.t, "1", r.header.Get("Retry-After"))
}

// awaitsRepair is the refusal for a response that was cut short, and that a lookup may still bring.
func (r reply) awaitsRepair() {
	r.t.Helper()
	r.is(http.StatusRequestEntityTooLarge, "not-replayable")
	require.Equal(r.t, "1", r.header.Get("Retry-After"))
	require.Contains(r.t, r.body, `"reason":"cut-short"`)
}

func TestLookupStoresTheResponseThatWasLost(t *testing.T) {
	t.Parallel()
	for _, memory := range []bool{true, false} {
		f := newFinder(t, setup{memory: memory})
		credential := header("Authorization", "Bearer 1")
		attempt := f.lose(credential, header("Idempotency-Attempt", "mine"), header("Connection", "Idempotency-Attempt"))
		require.Regexp(t, "^[0-9a-f]{32}$", attempt)

		f.says(201, "store")
		f.send(credential, body("other")).refused("payload-mismatch")
		require.Zero(t, f.lookups.Load())
		first := f.send(credential, header("Content-Type", "text/plain"), header("If-None-Match", "*"), header("Range", "bytes=0-1"),
			header("Idempotency_attempt", "mine"), header("X-Http-Method-Override", "POST"), header("X-Trace", "7")).is(201, "replayed")
		require.Equal(t, "found", first.body)
		require.Equal(t, "/found", first.header.Get("Location"))
		require.Empty(t, first.header.Get("Set-Cookie")+first.header.Get("Idempotency-Control"))

		asked := f.latest.Load()
		require.Equal(t, "/found/the-key", asked.RequestURI)
		require.Zero(t, asked.ContentLength)
		for name, want := range map[string]string{
			"Idempotency-Attempt": attempt, "Authorization": "Bearer 1", "X-Trace": "7",
			"Content-Type": "", "If-None-Match": "", "Range": "", "Idempotency_attempt": "", "X-Http-Method-Override": "",
		} {
			require.Equal(t, want, asked.Header.Get(name), name)
		}
		f.send(credential).replays(first)
		require.EqualValues(t, 1, f.lookups.Load())
		f.executed(1)
	}
}

func TestLookupReleasesOnlyAfterLookupAfter(t *testing.T) {
	t.Parallel()
	f := newFinder(t, setup{options: options{"lookupAfter": "1h"}})
	first := f.lose()
	f.says(404, "release")
	f.asks().pending()

	f.configure(options{"lookupAfter": "1ms"})
	second := f.asks().executed()
	got, _ := f.received()
	require.NotContains(t, []string{"", first}, got.Header.Get("Idempotency-Attempt"))
	f.send().replays(second)
	f.executed(2)
}

func TestLookupWithoutAClearAnswerSettlesNothing(t *testing.T) {
	t.Parallel()
	f := newFinder(t, setup{options: options{"executionTimeout": "2s", "cacheableStatusCodes": "2xx,4xx,5xx"}})
	broken := func(length string) http.HandlerFunc {
		return func(w http.ResponseWriter, r *http.Request) {
			if length != "" {
				w.Header().Set("Content-Length", length)
			}
			saying(201, "store")(w, r)
			flush(w)
			panic(http.ErrAbortHandler)
		}
	}
	for i, answer := range []http.HandlerFunc{
		saying(200, ""), saying(404, ""), saying(500, ""), saying(200, "no-replay"), saying(200, "store, release"), broken(""), broken("99"),
		func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) },
		func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() },
		func(w http.ResponseWriter, r *http.Request) {
			saying(201, "store")(w, r)
			flush(w)
			<-r.Context().Done()
		},
	} {
		id := key(strconv.Itoa(i))
		f.lose(id)
		f.does(answer)
		f.asks(id).pending()
		f.says(201, "store")
		f.asks(id).is(201, "replayed")
	}
}

func TestKeyStaysOneSegmentOfALookup(t *testing.T) {
	t.Parallel()
	f := newFinder(t, setup{options: options{"lookupPath": "/found/{key}/x?k={key}&end=1"}})
	for _, text := range []string{"a/b", "../../admin", "..", ".", "a?b#c", "a&end=2;x", "a b+c", "%2F%", `a\b`, "{key}"} {
		f.lose(key(text))
		f.send(key(text)).pending()
		target, query, _ := strings.Cut(f.latest.Load().RequestURI, "?")
		segments := strings.Split(target, "/")
		require.Len(t, segments, 4, target)
		require.NotContains(t, []string{".", ".."}, segments[2])
		got, err := url.PathUnescape(segments[2])
		require.NoError(t, err)
		require.Equal(t, text, got)
		values, err := url.ParseQuery(query)
		require.NoError(t, err)
		require.Equal(t, url.Values{"k": {text}, "end": {"1"}}, values)
	}
}

// holdLookups makes lookups wait at a gate before they answer.
func (f *finder) holdLookups(answer http.HandlerFunc) *gate {
	g := f.newGate()
	f.does(func(w http.ResponseWriter, r *http.Request) {
		if g.pass(r) {
			answer(w, r)
		}
	})
	return g
}

func (f *finder) beginLookup(answer http.HandlerFunc, edits ...edit) running {
	f.t.Helper()
	g := f.holdLookups(answer)
	pending := f.async(edits...)
	await(f.t, "the lookup arrived", func() bool { return g.arrivals.Load() > 0 })
	return running{gate: g, reply: pending}
}

func TestOneLookupRunsAtATime(t *testing.T) {
	t.Parallel()
	f := newFinder(t, setup{})
	f.lose()
	lookup := f.beginLookup(saying(404, "release"))
	var others sync.WaitGroup
	replies := make([]reply, 10)
	for i := range replies {
		others.Go(func() { replies[i] = f.send(via(gateways[i%2])) })
	}
	others.Wait()
	for _, got := range replies {
		got.pending()
	}
	lookup.finish().executed()
	require.EqualValues(t, 1, f.lookups.Load())
	f.executed(2)
}

func TestLookupsOfOneKeyAreSpacedOut(t *testing.T) {
	t.Parallel()
	f := newFinder(t, setup{})
	f.lose()
	start := time.Now()
	for i := range 30 {
		f.send(via(gateways[i%2])).pending()
	}
	require.LessOrEqual(t, f.lookups.Load(), 1+int64(time.Since(start)/(500*time.Millisecond)))
}

func TestGatewayThatDiesInALookupLeavesTheEntryUnknown(t *testing.T) {
	t.Parallel()
	victim := ownGateway(t)
	f := newFinder(t, setup{gateways: []*rig.Gateway{gateways[0], victim}, options: options{"executionTimeout": "3s"}})
	f.lose()
	f.beginLookup(saying(404, "release"), via(victim))
	victim.Kill()
	f.says(404, "")
	f.asks().pending()
	f.says(201, "store")
	f.asks().is(201, "replayed")
	f.executed(1)
}

func TestOperatorAndLookupNeverDisagree(t *testing.T) {
	t.Parallel()
	f := newFinder(t, setup{})
	response := tempFile(t, "body", "resolved")
	for _, control := range []string{"store", "release"} {
		f.lose(key(control))
		lookup := f.beginLookup(saying(201, control), key(control))
		f.ctl(0, "resolve", control, "--status", "202", "--body-file", response)
		require.Equal(t, "resolved", lookup.finish().is(202, "replayed").body)
		require.Equal(t, "resolved", f.send(key(control)).is(202, "replayed").body)
	}

	f.lose()
	lookup := f.beginLookup(saying(201, "store"))
	f.ctl(0, "release", "the-key")
	found := lookup.finish().is(201, "replayed")
	f.send().replays(found)
	f.executed(3)
}

// By the time that a lookup says release, another attempt has the key. The retry is told of that one, and never to give up.
func TestLookupThatIsOvertakenLeavesTheClientRetrying(t *testing.T) {
	t.Parallel()
	f := newFinder(t, setup{backend: cutShort})
	for desc, test := range map[string]struct {
		overtake func(id edit)
		check    func(reply)
	}{
		"cut-short": {func(id edit) { f.send(id).aborted() }, reply.awaitsRepair},
		"unknown":   {func(id edit) { f.lose(id) }, reply.pending},
	} {
		id := key(desc)
		f.lose(id)
		lookup := f.beginLookup(saying(404, "release"), id)
		f.ctl(0, "release", desc)
		test.overtake(id)
		latest, _ := f.received()
		test.check(lookup.finish())

		f.says(201, "store")
		f.asks(id).is(201, "replayed")
		require.Equal(t, latest.Header.Get("Idempotency-Attempt"), f.latest.Load().Header.Get("Idempotency-Attempt"))
	}
	f.executed(4)
}

func TestLateResultAndLookupNeverDisagree(t *testing.T) {
	t.Parallel()
	for _, resultIsFirst := range []bool{true, false} {
		server := ownRedis(t)
		link := linkTo(t, server.Addr)
		f := newFinder(t, setup{options: options{"redis": server.Options(), "inProgressTtl": "3s", "executionTimeout": "2900ms"}})
		f.configure(options{"redis": link.Options()}, gateways[1])

		original := f.begin(via(gateways[1]))
		link.Cut(rig.Everyone)
		own := original.finish().executed()
		f.asks().pending()
		time.Sleep(600 * time.Millisecond)
		lookup := f.beginLookup(saying(201, "store"))

		want := "found"
		if resultIsFirst {
			link.Cut(nil)
			want = f.retry(via(gateways[1])).replays(own).body
		}
		require.Equal(t, want, lookup.finish().is(201, "replayed").body)
		link.Cut(nil)
		require.Equal(t, want, f.retry(via(gateways[1])).is(201, "replayed").body)
		f.executed(1)
	}
}

func TestLookupRepairsOnlyATombstoneThatWasCutShort(t *testing.T) {
	t.Parallel()
	f := newFinder(t, setup{backend: cutShort, options: options{"userHeader": "X-User"}})
	f.send().aborted()
	f.asks().awaitsRepair()
	// The backend may still be at work.
	f.says(404, "release")
	f.asks().awaitsRepair()
	f.says(201, "store")
	require.Equal(t, "found", f.asks().is(201, "replayed").body)

	before := f.lookups.Load()
	ann := header("X-User", "ann")
	f.send(ann).aborted()
	f.ctl(0, "erase", "--user", "ann", "--force")
	f.send(ann).notReplayable("erased")
	require.Equal(t, before, f.lookups.Load())

	f = newFinder(t, setup{options: options{"maxResponseSizeBytes": 4}})
	f.says(201, "store")
	f.send(key("large")).executed()
	f.send(key("large")).notReplayable("too-large")
	f.send(key("secret"), answer(201, "Idempotency-Control=no-replay")).executed()
	f.send(key("secret")).notReplayable("no-replay")
	require.Zero(t, f.lookups.Load())

	f.lose()
	f.send().notReplayable("too-large")
	f.send().notReplayable("too-large")
	require.EqualValues(t, 1, f.lookups.Load())
}

func TestEntryWithoutAnAttemptIsLookedUpWithoutOne(t *testing.T) {
	t.Parallel()
	f := newFinder(t, setup{})
	f.configure(options{"lookupPath": "", "onUnknownOutcome": "hold"})
	require.Empty(t, f.lose())
	f.configure(nil)
	f.says(200, "store")
	f.send(header("Idempotency-Attempt", "mine")).is(200, "replayed")
	require.Empty(t, f.latest.Load().Header.Values("Idempotency-Attempt"))
}

func TestStripeIsToldToRetryOnARouteWithLookups(t *testing.T) {
	t.Parallel()
	f := newFinder(t, setup{options: options{"profile": "stripe", "executionTimeout": "1s"}})
	require.Equal(t, "true", (<-f.begin().reply).is(503, "execution-timeout").header.Get("Stripe-Should-Retry"))
	require.Equal(t, "true", f.send().is(409, "outcome-unknown").header.Get("Stripe-Should-Retry"))
}

func TestLookupsInAChain(t *testing.T) {
	t.Parallel()
	for desc, place := range map[string]func(c *setup, other options){
		"the outer looks up": func(c *setup, other options) {
			c.after = []rig.Middleware{rig.Idempotency(rig.Merge(other, options{"methods": "POST,GET"}))}
		},
		"the inner looks up": func(c *setup, other options) { c.before = []rig.Middleware{rig.Idempotency(rig.Merge(other, hold))} },
		"both look up, each under its own prefix": func(c *setup, other options) {
			c.before = []rig.Middleware{rig.Idempotency(rig.Merge(other, options{"lookupPath": "/found/{key}", "keyPrefix": c.name + "outer"}))}
		},
		"both look up": func(c *setup, other options) {
			c.before = []rig.Middleware{rig.Idempotency(rig.Merge(other, options{"lookupPath": "/found/{key}"}))}
		},
	} {
		t.Run(desc, func(t *testing.T) {
			c := setup{name: "site" + strconv.FormatInt(siteCount.Add(1), 10)}
			place(&c, options{"keyPrefix": c.name, "redis": sharedRedis.Options(), "encryptionKeys": rig.EncryptionKey})
			f := newFinder(t, c)
			for control, want := range map[string]string{"store": "replayed", "release": "executed"} {
				attempt := f.lose(key(control))
				f.says(201, control)
				first := f.send(key(control)).is(201, want)
				require.Equal(t, attempt, f.latest.Load().Header.Get("Idempotency-Attempt"))
				f.send(key(control)).replays(first, "Set-Cookie")
			}
			f.executed(3)
		})
	}
}

func TestLookupsAreCounted(t *testing.T) {
	t.Parallel()
	own := []*rig.Gateway{ownGateway(t)}
	exporter := newSite(t, setup{gateways: own, memory: true, options: options{"serveMetrics": true}})
	f := newFinder(t, setup{gateways: own, options: options{"lookupAfter": "1h"}})
	f.lose()
	f.asks()
	f.says(404, "release")
	f.asks()
	f.says(201, "store")
	f.asks()

	got := scrape(t, exporter)
	for result, want := range map[string]float64{"no-answer": 1, "too-early": 1, "stored": 1, "released": 0} {
		series := "idempotency_lookups_total " + f.name + "-0@file * " + result
		require.Contains(t, got, series)
		require.InDelta(t, want, got[series], 0, result)
	}
	require.InDelta(t, 1, got["idempotency_requests_total "+f.name+"-0@file * executed"], 0)
	require.NotContains(t, own[0].Log(), "idempotencyctl list")
}

func TestUnknownEntryLivesForUnknownTTL(t *testing.T) {
	t.Parallel()
	s := newSite(t, setup{options: rig.Merge(hold, options{"completedTtl": "1h", "unknownTtl": "30d"})})
	original := s.begin(header("X-Drop", "yes"))
	s.livesFor(30 * 24 * time.Hour)
	original.finish().proxyError()
	s.livesFor(30 * 24 * time.Hour)

	s.loseLock()
	s.send().executed()
	s.livesFor(time.Hour)
}

func TestLookupThatNeverEndsIsGivenUpOnceItIsTooLarge(t *testing.T) {
	t.Parallel()
	f := newFinder(t, setup{options: options{"maxResponseSizeBytes": 4}})
	f.lose()
	f.does(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "text/event-stream")
		saying(200, "store")(w, r)
		flush(w)
		<-r.Context().Done()
	})
	f.send().notReplayable("too-large")
}

// The first attempt's last write waits for Redis while a lookup settles its key.
func TestLateWriteIsReportedOnlyIfItsRequestRanTwice(t *testing.T) {
	t.Parallel()
	for desc, test := range map[string]struct {
		drop, control, retry string
		lost                 float64
	}{
		"a result that the lookup has brought too": {"", "store", "replayed", 0},
		"no answer, and the lookup has one":        {"yes", "store", "replayed", 0},
		"no answer, and the lookup releases":       {"yes", "release", "executed", 0},
		"a result that the lookup has denied":      {"", "release", "executed", 1},
	} {
		t.Run(desc, func(t *testing.T) {
			t.Parallel()
			server, late := ownRedis(t), ownGateway(t)
			link := linkTo(t, server.Addr)
			exporter := newSite(t, setup{gateways: []*rig.Gateway{late}, memory: true, options: options{"serveMetrics": true}})
			f := newFinder(t, setup{
				gateways: []*rig.Gateway{gateways[0], late},
				options:  options{"redis": server.Options(), "inProgressTtl": "3s", "executionTimeout": "2900ms"},
			})
			f.configure(options{"redis": link.Options()}, late)

			original := f.begin(via(late), header("X-Drop", test.drop))
			link.Cut(rig.Everyone)
			original.finish()
			require.InDelta(t, 1, scrape(t, exporter)["idempotency_pending_writes"], 0)
			f.says(201, test.control)
			f.asks().is(201, test.retry)

			link.Cut(nil)
			await(t, "the write was given up", func() bool { return scrape(t, exporter)["idempotency_pending_writes"] == 0 })
			f.send(via(late)).is(201, "replayed")
			await(t, "the metric and the log said what was lost", func() bool {
				lost := scrape(t, exporter)["idempotency_lost_results_total "+f.name+"-0@file *"]
				return lost == test.lost && strings.Contains(late.Log(), "both have run") == (lost > 0)
			})
		})
	}
}

func TestOnlyATombstoneThatNoLookupRepairsIsCounted(t *testing.T) {
	t.Parallel()
	own := []*rig.Gateway{ownGateway(t)}
	exporter := newSite(t, setup{gateways: own, memory: true, options: options{"serveMetrics": true}})
	f := newFinder(t, setup{gateways: own, backend: cutShort, options: options{"maxResponseSizeBytes": 4}})
	series := "idempotency_tombstones_total " + f.name + "-0@file *"
	f.send().aborted()
	f.asks().awaitsRepair()
	require.NotContains(t, scrape(t, exporter), series)

	f.says(201, "store")
	f.asks().notReplayable("too-large")
	require.InDelta(t, 1, scrape(t, exporter)[series], 0)
}

func TestWebhookLookupThatBreaksOffIsRepeatedForItsBody(t *testing.T) {
	t.Parallel()
	f := newFinder(t, setup{options: options{"profile": "webhook", "keyFrom": "header:Idempotency-Key", "replayBody": true}})
	f.lose()
	f.does(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Idempotency-Control", "store")
		cutShort(w, r)
	})
	f.asks().is(503, "outcome-unknown")
	f.says(200, "store")
	require.Equal(t, "found", f.asks().is(200, "replayed").body)
	f.executed(1)
}
