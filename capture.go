package idempotency

import (
	"errors"
	"net/http"
	"strconv"
	"strings"
)

var errUnwanted = errors.New("the response is no longer wanted")

func (x *execution) Header() http.Header {
	return x.header
}

// WriteHeader only starts the buffering of an ordinary result, which cannot panic and so needs no defer.
func (x *execution) WriteHeader(status int) {
	resp := newResponse(status, x.header)

	x.mu.Lock()
	ordinary := x.phase == awaiting && x.p.plainResults[status] && resp.length <= x.limit && !resp.stream
	if ordinary {
		x.resp = resp
		x.phase = buffering
	}
	x.mu.Unlock()

	if !ordinary {
		writeOtherHeader(x, status)
	}
}

// plainResults returns the cacheable statuses that cannot be an error of Traefik's own.
func plainResults(cacheable map[int]bool) map[int]bool {
	plain := map[int]bool{}
	for status := range cacheable {
		plain[status] = !isProxyStatus(status)
	}
	return plain
}

func newResponse(status int, header http.Header) *response {
	length := -1
	for _, value := range header["Content-Length"] {
		length, _ = strconv.Atoi(value)
	}
	var stream bool
	for _, value := range header["Content-Type"] {
		if value != usualType {
			stream = isStream(value)
		}
	}
	return &response{status: status, header: header.Clone(), length: length, stream: stream}
}

func writeOtherHeader(x *execution, status int) {
	x.mu.Lock()
	defer x.mu.Unlock()

	if x.phase != awaiting {
		// This is how fastProxy reports a body that was cut short.
		if isProxyStatus(status) && x.phase <= passing {
			x.cut = true
		}
	} else if status < 200 {
		inform(x, status)
	} else {
		begin(x, status)
	}
}

// inform passes a 1xx response on, without its headers staying behind. The client has had its 100 already.
func inform(x *execution, status int) {
	if status <= http.StatusSwitchingProtocols {
		return
	}
	header := x.q.w.Header()
	before := header.Clone()
	mergeHeader(header, x.header)
	x.q.w.WriteHeader(status)

	for name := range header {
		delete(header, name)
	}
	for name, values := range before {
		header[name] = values
	}
}

// begin decides from the status and the headers what becomes of the body.
func begin(x *execution, status int) {
	x.resp = newResponse(status, x.header)
	origin := originOf(x.trace, status, x.header)
	if origin != fromBackend || !x.p.settings.Cacheable[status] {
		beginFailure(x, origin)
		return
	}

	x.phase = buffering
	if x.resp.length > x.limit && x.q.r.Method != http.MethodHead {
		bury(x)
	} else if x.resp.stream {
		x.phase = streaming
		x.flushes = true
		// With a length, the client would see the end before the entry is settled.
		announced := &response{status: status, header: x.resp.header.Clone()}
		announced.header.Del("Content-Length")
		sendHead(x.q, x.q.w, announced)
		flush(x.q.w)
	}
}

// beginFailure settles the entry of a response that is not to be kept, and passes it on.
func beginFailure(x *execution, origin int) {
	if origin == unanswered {
		fail(x, lostState(x.p))
	} else {
		fail(x, stateReleased)
	}
	if x.phase == awaiting {
		// Other errors are not flushed: an outer retry middleware that is discarding one would send a 200.
		x.flushes = x.resp.stream
		detach(x)
		sendHead(x.q, x.q.w, x.resp)
	}
}

func sendHead(q *request, w http.ResponseWriter, resp *response) {
	header := w.Header()
	mergeHeader(header, resp.header)
	mark(q, header, "executed")
	w.WriteHeader(resp.status)
}

// Write, like WriteHeader, deals only with the ordinary case.
func (x *execution) Write(data []byte) (int, error) {
	x.mu.Lock()
	ordinary := x.phase == buffering && keep(x.resp, data, x.limit)
	x.mu.Unlock()

	if ordinary {
		return len(data), nil
	}
	return relay(x, data)
}

// keep adds to the body, if that stays within the limit.
func keep(resp *response, data []byte, limit int) bool {
	if len(resp.body)+len(data) > limit {
		return false
	}
	resp.lastWrite = len(data)
	resp.body = append(resp.body, data...)
	return true
}

// collect keeps the data while the entry is open, and returns the phase that applies to it.
func collect(x *execution, data []byte) int {
	x.mu.Lock()
	defer x.mu.Unlock()

	if x.phase == awaiting {
		begin(x, http.StatusOK)
	}
	if x.cut {
		return ended
	}
	if x.phase < passing && !keep(x.resp, data, x.limit) {
		bury(x)
	}
	return x.phase
}

func relay(x *execution, data []byte) (int, error) {
	phase := collect(x, data)
	if phase == buffering {
		return len(data), nil
	}
	if phase > passing {
		return 0, errUnwanted
	}
	n, err := x.q.w.Write(data)
	if phase == streaming {
		flush(x.q.w)
		// A client that has left does not stop the recording.
		return len(data), nil
	}
	if x.flushes {
		flush(x.q.w)
	}
	return n, err
}

// readTrailer takes the trailers that the proxy has added to the header map after the body.
func readTrailer(x *execution) {
	trailer := http.Header{}
	for _, announced := range strings.Split(strings.Join(x.resp.header["Trailer"], ","), ",") {
		name := http.CanonicalHeaderKey(strings.TrimSpace(announced))
		// A trailer is appended to a header of the same name, but a middleware that buffers has it there from the start.
		if sent := len(x.resp.header[name]); len(x.header[name]) > sent {
			trailer[name] = x.header[name][sent:]
		} else if sent > 0 && x.phase == buffering {
			trailer[name] = x.resp.header[name]
			delete(x.resp.header, name)
		}
	}
	for name, values := range x.header {
		if strings.HasPrefix(name, http.TrailerPrefix) {
			trailer[http.CanonicalHeaderKey(name[len(http.TrailerPrefix):])] = values
		}
	}
	x.resp.trailer = trailer
}
