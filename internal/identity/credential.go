package identity

import (
	"crypto/x509"
	"net/http"
	"regexp"
	"sort"
	"strconv"
	"strings"

	"github.com/traefik-idempotency/idempotency/internal/digest"
)

// What this file makes is part of the stored format: a change orphans the entries that are live.

// unbound is the binding of a request that has nothing to be bound to.
var unbound = strings.Repeat("\x00", digest.Size)

// signedScheme matches the Authorization schemes whose value differs on every attempt.
var signedScheme = regexp.MustCompile(`^(aws4-.*|hmac.*|digest|hawk|negotiate|ntlm|oauth|signature)$`)

// credentials is what a request shows of its caller, as length-prefixed fields.
type credentials struct {
	// user chooses the store key; binding must match once an entry is found.
	user    string
	binding string
	// specific is set by any credential but Basic, which many users of one site may share.
	specific bool
}

func lengthPrefixed(kind, value string) string {
	return kind + "=" + strconv.Itoa(len(value)) + ":" + value
}

// userFromCredentials returns the store key's user part, or nothing if the caller is ambiguous, and the binding.
func userFromCredentials(c *Callers, key string, r *http.Request) (string, string) {
	e := &credentials{}
	if !addHeaders(e, r.Header, c.credentials) {
		return "", ""
	}
	if r.TLS != nil {
		addCertificate(e, r.TLS.PeerCertificates)
	}
	if r.Header["Cookie"] != nil {
		addCookies(e, c, r)
	}

	if c.bind {
		e.binding += e.user
		e.user = ""
	}
	// The idempotency key is the salt: a reader of Redis has only its hash, so cannot test guessed passwords.
	binding := unbound
	if e.binding != "" {
		binding = digest.Raw("binding\n" + key + "\n" + e.binding)
	}
	if e.user == "" {
		return "anon", binding
	}
	return userDigest("user\n" + key + "\n" + e.user), binding
}

func addUser(e *credentials, kind, value string) {
	e.user += lengthPrefixed(kind, value)
	e.specific = true
}

func addCertificate(e *credentials, chain []*x509.Certificate) {
	if len(chain) > 0 {
		addUser(e, "certificate", string(chain[0].Raw))
	}
}

// credentialHeaders are the headers that may hold a credential.
type credentialHeaders struct {
	// listed has the option's names. A JWT or a signature in Authorization counts even if that is not among them.
	listed  map[string]bool
	lengths map[int]bool
}

func newCredentialHeaders(names []string) *credentialHeaders {
	c := &credentialHeaders{listed: map[string]bool{}, lengths: map[int]bool{len("Authorization"): true}}
	for _, name := range names {
		c.listed[name] = true
		c.lengths[len(name)] = true
	}
	return c
}

// addHeaders reports false if a header has two different values.
func addHeaders(e *credentials, header http.Header, c *credentialHeaders) bool {
	var present, values []string
	for spelled := range header {
		if c.lengths[len(spelled)] {
			name := http.CanonicalHeaderKey(spelled)
			if c.listed[name] || name == "Authorization" {
				present = append(present, name)
				values = header[spelled]
			}
		}
	}
	if len(present) == 1 && len(values) == 1 {
		return addHeader(e, present[0], values[0], c.listed)
	}
	return present == nil || addHeadersInOrder(e, header, present, c.listed)
}

// addHeadersInOrder takes several headers, or values, in the order of their names.
func addHeadersInOrder(e *credentials, header http.Header, names []string, listed map[string]bool) bool {
	sort.Strings(names)
	for i, name := range names {
		if (i == 0 || name != names[i-1]) && !addHeader(e, name, HeaderValue(header, name), listed) {
			return false
		}
	}
	return true
}

func addHeader(e *credentials, name, value string, listed map[string]bool) bool {
	if value == "" || value == ambiguous {
		return value == ""
	}
	word, token, _ := strings.Cut(value, " ")
	scheme := strings.ToLower(word)

	if scheme == "bearer" {
		token = strings.TrimSpace(token)
		if subject := jwtSubject(token); subject != "" {
			// Nobody has verified the claims, so only the token itself may see the response.
			addUser(e, name+" subject", subject)
			e.binding += lengthPrefixed(name, token)
			return true
		}
	} else if name == "Authorization" && signedScheme.MatchString(scheme) {
		e.binding += lengthPrefixed(name, value)
		e.specific = true
		return true
	}

	if listed[name] {
		e.user += lengthPrefixed(name, value)
		if scheme != "basic" {
			e.specific = true
		}
	}
	return true
}

// addCookies does its own splitting, because net/http drops a cookie whose value it dislikes.
func addCookies(e *credentials, c *Callers, r *http.Request) {
	cookies := strings.Join(r.Header["Cookie"], "; ")
	if session := c.sessionCookie; session != "" {
		seen := ""
		// Adding each to the user in turn would copy all those before it.
		var sessions []string
		for _, cookie := range strings.Split(cookies, ";") {
			name, value, _ := strings.Cut(cookie, "=")
			if value != "" && value != seen && strings.TrimSpace(name) == session {
				sessions = append(sessions, lengthPrefixed("session", value))
				seen = value
			}
		}
		if sessions != nil {
			e.user += strings.Join(sessions, "")
			e.specific = true
		}
	}
	if !e.specific && cookies != "" {
		e.binding += lengthPrefixed("Cookie", cookies)
	}
}
