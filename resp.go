package idempotency

import (
	"bytes"
	"compress/gzip"
	"io"
	"net/http"
	"net/url"
	"regexp"
	"sort"
	"strconv"
	"strings"
)

// maxStoredHeaderBytes bounds a stored response's headers and trailers together.
const maxStoredHeaderBytes = 64 << 10

// response is what the backend answered, or what an entry holds of that.
type response struct {
	status  int
	header  http.Header
	trailer http.Header
	body    []byte
	// length is the declared size of the body, or -1.
	length int
	stream bool
	// lastWrite is the size of the latest write.
	lastWrite int

	// stored is the header and the trailer, filtered and encoded, a line each.
	stored string
}

func deniedHeaders(excluded []string) map[string]bool {
	denied := map[string]bool{}
	for _, name := range append([]string{
		"Set-Cookie", "Set-Cookie2", "WWW-Authenticate", "Proxy-Authenticate", "Authorization", "Server", "Date",
		"Connection", "Keep-Alive", "Proxy-Authorization", "Proxy-Connection", "TE", "Trailer", "Transfer-Encoding", "Upgrade",
		"Idempotency-Status", "Idempotent-Replayed",
	}, excluded...) {
		denied[http.CanonicalHeaderKey(name)] = true
	}
	return denied
}

// additive lists the headers whose stored values are replayed even if an outer middleware has set the same name.
// For any other name the outer value is the newer one, such as a request id, and stands alone.
var additive = map[string]bool{
	"Vary": true, "Link": true, "Via": true, "Cache-Control": true, "Content-Security-Policy": true, "Server-Timing": true,
	"Access-Control-Expose-Headers": true, "Content-Type": true, "Content-Encoding": true, "Content-Length": true, "Location": true,
}

// encodeHeader spells the headers that may be stored, under their canonical names.
func encodeHeader(denied map[string]bool, header http.Header) string {
	kept := url.Values{}
	var name string
	for spelled, values := range header {
		name = http.CanonicalHeaderKey(spelled)
		if denied[name] {
			continue
		}
		if kept[name] != nil {
			values = joinValues(kept[name], values)
		}
		kept[name] = values
	}
	return kept.Encode()
}

func joinValues(first, second []string) []string {
	return append(append([]string{}, first...), second...)
}

// replay sends the response in a completed entry. It filters again, since the deny-list may have grown.
func replay(p *plugin, q *request) {
	parts := strings.SplitN(q.found[leaseEnd:], "\n", 4)
	status, _ := strconv.Atoi(parts[0])
	if len(parts) != 4 || status < 200 || status > 599 {
		refuseDamaged(p, q)
		return
	}
	stored, err := url.ParseQuery(parts[1])
	if err != nil {
		refuseDamaged(p, q)
		return
	}

	w := q.w
	header := w.Header()
	for name, values := range stored {
		if p.denied[name] {
			continue
		}
		if header[name] == nil {
			header[name] = values
		} else {
			addStored(header, name, values)
		}
	}
	header["Idempotent-Replayed"] = []string{"true"}
	mark(q, header, "replayed")

	if parts[2] != "" || stored["Content-Encoding"] != nil {
		replayElaborate(p, q, status, parts)
		return
	}
	w.WriteHeader(status)
	_, _ = io.WriteString(w, parts[3])
	yield()
}

func refuseDamaged(p *plugin, q *request) {
	refuse(p, q, unreadable(p, errDamaged))
}

func addStored(header http.Header, name string, values []string) {
	if additive[name] {
		header[name] = joinValues(header[name], values)
	}
}

// replayElaborate sends a response that has trailers or a content coding.
func replayElaborate(p *plugin, q *request, status int, parts []string) {
	resp := &response{status: status, trailer: http.Header{}, body: []byte(parts[3])}
	stored, _ := url.ParseQuery(parts[2])
	for name, values := range stored {
		if !p.denied[name] {
			resp.trailer[name] = values
		}
	}
	if !sendDecoded(q, resp) {
		resp.sendFrom(q.w, bytes.NewReader(resp.body))
	}
}

// sendFrom writes a whole response whose headers are in the writer already.
func (r *response) sendFrom(w http.ResponseWriter, body io.Reader) {
	if len(r.trailer) > 0 {
		// HTTP/1.1 carries trailers only after a chunked body.
		var names []string
		for name := range r.trailer {
			names = append(names, name)
		}
		sort.Strings(names)
		w.Header().Set("Trailer", strings.Join(names, ", "))
		w.Header().Del("Content-Length")
	}
	w.WriteHeader(r.status)
	_, _ = io.Copy(w, body)
	if len(r.trailer) > 0 {
		// Otherwise HTTP/2 adds a Content-Length, after which curl reads no trailers.
		flush(w)
	}
	r.sendTrailer(w)
}

func (r *response) sendTrailer(w http.ResponseWriter) {
	for name, values := range r.trailer {
		w.Header()[http.TrailerPrefix+name] = values
	}
}

// sendDecoded unpacks a gzip body for a client that does not accept it, as a stream.
// It reports false if the body is to go as it was stored.
func sendDecoded(q *request, resp *response) bool {
	header := q.w.Header()
	encoding := strings.ToLower(strings.Join(header["Content-Encoding"], ","))
	if (encoding != "gzip" && encoding != "x-gzip") || resp.status == http.StatusPartialContent || acceptsGzip(q.r.Header["Accept-Encoding"]) {
		return false
	}

	// A first pass proves the stream whole, and gives its length.
	decoder, err := gzip.NewReader(bytes.NewReader(resp.body))
	if err != nil {
		return false
	}
	size, err := io.Copy(io.Discard, decoder) //nolint:gosec // Gzip expands 1,032 times at most, and nothing is kept.
	if err != nil || decoder.Reset(bytes.NewReader(resp.body)) != nil {
		return false
	}

	for _, name := range []string{"Content-Encoding", "Content-Digest", "Repr-Digest", "Digest", "Content-Md5"} {
		header.Del(name)
	}
	header.Set("Content-Length", strconv.FormatInt(size, 10))
	resp.sendFrom(q.w, decoder)
	return true
}

func acceptsGzip(values []string) bool {
	wildcard := false
	for _, item := range strings.Split(strings.ToLower(strings.ReplaceAll(strings.Join(values, ","), " ", "")), ",") {
		coding, weight, weighted := strings.Cut(item, ";q=")
		accepted := !weighted || strings.Trim(weight, "0.") != ""
		if coding == "gzip" || coding == "x-gzip" {
			return accepted
		}
		if coding == "*" {
			wildcard = accepted
		}
	}
	return wildcard
}

// mergeHeader adds the backend's headers to those of outer middlewares, as the proxy would have.
func mergeHeader(into, from http.Header) {
	for name, values := range from {
		if into[name] != nil {
			values = joinValues(into[name], values)
		}
		if values != nil {
			into[name] = values
		}
	}
}

// streamType matches the content types whose parts must reach the client as they come.
var streamType = regexp.MustCompile(`^(?i:text/event-stream|application/x-ndjson)`)

func isStream(contentType string) bool {
	return streamType.MatchString(contentType)
}

// flush is called after writes, because Yaegi hides the Flush method of a writer of ours from the proxy.
func flush(w http.ResponseWriter) {
	_ = http.NewResponseController(w).Flush()
}

// unprotected keeps the Idempotency-Status header in place: the proxy clears the headers after a 1xx response.
type unprotected struct {
	w      http.ResponseWriter
	stream bool
}

func (u *unprotected) Header() http.Header {
	return u.w.Header()
}

func (u *unprotected) WriteHeader(status int) {
	u.w.Header().Set("Idempotency-Status", "unprotected")
	u.stream = isStream(u.w.Header().Get("Content-Type"))
	u.w.WriteHeader(status)
}

func (u *unprotected) Write(data []byte) (int, error) {
	n, err := u.w.Write(data)
	if u.stream {
		flush(u.w)
	}
	return n, err
}
