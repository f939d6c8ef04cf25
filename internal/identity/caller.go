package identity

import (
	"crypto/sha256"
	"encoding/hex"
	"net/http"
	"net/url"
	"strings"

	"github.com/traefik-idempotency/idempotency/internal/config"
	"github.com/traefik-idempotency/idempotency/internal/digest"
	"github.com/traefik-idempotency/idempotency/internal/logs"
	"github.com/traefik-idempotency/idempotency/internal/problem"
)

// What this file makes is part of the stored format: a change orphans the entries that are live.

const (
	// maxNameBytes and maxPathBytes bound a store key's parts. A longer part is replaced by its digest.
	maxNameBytes = 128
	maxPathBytes = 256
)

// Callers are the settings that tell callers apart, on one route and method.
type Callers struct {
	middleware    string
	keyPrefix     string
	tenantHeader  string
	userHeader    string
	credentials   *credentialHeaders
	sessionCookie string
	bind          bool
	// scope is how every store key begins, or empty if that depends on the tenant.
	scope string

	method string
	// routePart is ":METHOD:pattern:" as it stands in store keys. Without a pattern it is empty, and the path stands in.
	routePart string
	// destination is set for webhooks, where it takes the place of credentials.
	destination func(r *http.Request) string
	// prefixVaries is set unless the scope and the routePart are known, and there is no destination.
	prefixVaries bool
}

// NewCallers returns what all of a middleware's routes share. Without a name, nothing is logged.
func NewCallers(middleware string, s *config.Settings) *Callers {
	c := &Callers{
		middleware: middleware, keyPrefix: s.KeyPrefix, tenantHeader: s.TenantHeader, userHeader: s.UserHeader,
		credentials: newCredentialHeaders(s.CredentialHeaders), sessionCookie: s.SessionCookie, bind: s.BindCredentials,
	}
	if c.tenantHeader == "" {
		c.scope = tenantScope(c, nil)
	}
	return c
}

// OnRoute returns the callers of a method and a pattern, which is empty if every path is covered.
func OnRoute(shared *Callers, method, pattern string) *Callers {
	c := *shared
	c.method = method
	if pattern != "" {
		c.routePart = routePart(method, pattern)
	}
	c.prefixVaries = c.scope == "" || c.routePart == ""
	return &c
}

// OfWebhooks returns callers who are known by where they deliver, since one event may go to several URLs under one key.
func OfWebhooks(shared *Callers, destination func(r *http.Request) string) *Callers {
	c := *shared
	c.destination = destination
	c.prefixVaries = true
	return &c
}

// specialUsers are the names, other than long ones, that escapeName does not merely escape.
var specialUsers = map[string]bool{"": true, "anon": true, ambiguous: true}

// Caller returns the store key of a request with this key, and its binding: 32 bytes that its entry must match.
func Caller(c *Callers, key string, r *http.Request) (string, string, *problem.Problem) {
	if c.userHeader == "" {
		return storeKeyAndBinding(c, key, "anon", r)
	}
	name := HeaderValue(r.Header, c.userHeader)
	user := url.QueryEscape(name)
	if c.prefixVaries || specialUsers[name] || len(user) > maxNameBytes {
		return storeKeyAndBinding(c, key, escapeName(name, "anon"), r)
	}
	hash := sha256.Sum256([]byte(key))
	return c.scope + user + c.routePart + hex.EncodeToString(hash[:]), unbound, nil
}

// storeKeyAndBinding is Caller where the user's name is not all that the request must tell.
func storeKeyAndBinding(c *Callers, key, user string, r *http.Request) (string, string, *problem.Problem) {
	scope := c.scope
	if scope == "" {
		scope = tenantScope(c, r.Header)
	}
	binding := unbound
	if c.destination != nil {
		user = userFromDestination(c, key, user, r)
	} else if user == "anon" {
		if c.userHeader != "" && c.middleware != "" {
			logMissingUser(c)
		}
		user, binding = userFromCredentials(c, key, r)
	}
	if scope == "" || user == "" {
		return "", "", problem.IdentityAmbiguous
	}

	where := c.routePart
	if where == "" {
		where = routePartOfPath(c, r)
	}
	hash := sha256.Sum256([]byte(key))
	return scope + user + where + hex.EncodeToString(hash[:]), binding, nil
}

func logMissingUser(c *Callers) {
	logs.Limited(c.middleware+"userHeader", c.middleware+": a request with an idempotency key came without "+c.userHeader+
		", which userHeader names, so its caller is known only by its credentials and a retry with a fresh token runs again: "+
		"put the middleware that sets the header before this one")
}

func userFromDestination(c *Callers, key, user string, r *http.Request) string {
	if user == "" {
		return ""
	}
	return userDigest("delivery\n" + key + "\n" + user + "\n" + c.destination(r))
}

func userDigest(text string) string {
	return "@" + digest.Hex(text)[:32]
}

// InnerStoreKey returns the store key of an inner instance's entry for the same request.
func InnerStoreKey(storeKey string) string {
	return markMethod(storeKey, "+")
}

// OuterStoreKey returns the store key of an outer instance that has left its own to an inner one.
func OuterStoreKey(storeKey string) string {
	return markMethod(storeKey, "^")
}

// markMethod takes a sign that no route's method holds, so the result is nobody else's store key.
func markMethod(storeKey, sign string) string {
	rest := storeKey[:strings.LastIndex(storeKey, ":")]
	methodEnd := strings.LastIndex(rest, ":")
	return storeKey[:methodEnd] + sign + storeKey[methodEnd:]
}

// tenantScope returns the store key up to its user, or nothing if the tenant is ambiguous.
func tenantScope(c *Callers, header http.Header) string {
	tenant := escapeName(HeaderValue(header, c.tenantHeader), "global")
	if tenant == "" {
		return ""
	}
	return c.keyPrefix + ":" + tenant + ":"
}

func routePart(method, pattern string) string {
	return ":" + method + ":" + escapePath(pattern) + ":"
}

func routePartOfPath(c *Callers, r *http.Request) string {
	return routePart(c.method, "/"+strings.Trim(r.URL.Path, "/"))
}

// escapeName returns a header's value as part of a store key, the fallback if it has none, or nothing if it has two.
// An escaped name can pass for nothing else: it has no colon, and neither # nor @, which mark digests.
func escapeName(name, fallback string) string {
	escaped := url.QueryEscape(name)
	switch name {
	case ambiguous:
		return ""
	case "":
		return fallback
	case fallback:
		return "%" + escaped
	}
	if len(escaped) > maxNameBytes {
		return digestPart(name)
	}
	return escaped
}

func digestPart(text string) string {
	return "#" + digest.Hex(text)
}

// ambiguous stands for two different values. No header can hold it.
const ambiguous = "\n"

// HeaderValue returns the one value of a header that names or proves a caller, or ambiguous.
// It ignores the case of the map's keys, since Traefik's basicAuth stores headerField as it was spelled.
func HeaderValue(header http.Header, name string) string {
	var found string
	size := len(name)
	for spelled := range header {
		if len(spelled) == size && (spelled == name || strings.EqualFold(spelled, name)) {
			for _, value := range header[spelled] {
				if found == "" {
					found = value
				} else {
					found = mergeValues(found, value)
				}
			}
		}
	}
	return found
}

func mergeValues(found, value string) string {
	if value == "" || value == found {
		return found
	}
	return ambiguous
}

// escapePath leaves no colon, and no braces for Redis Cluster to take as a hash tag.
func escapePath(path string) string {
	escaped := strings.ReplaceAll(url.QueryEscape(path), "%2F", "/")
	if len(escaped) > maxPathBytes {
		return digestPart(path)
	}
	return escaped
}
