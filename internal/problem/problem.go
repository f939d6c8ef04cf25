// Package problem has the table of refusals, and formats them as each profile does.
package problem

// Problem is a reason to refuse a request. In its detail, {place} and the like stand for settings.
type Problem struct {
	Code   string
	status int
	title  string
	detail string
	// retry says that the same request may succeed later; retryAfter adds the header.
	retry      bool
	retryAfter bool
	// ours says that the client did nothing wrong.
	ours bool
	// reason is the member of that name, if the problem has one.
	reason string
}

var codes = map[string]bool{}

// The refusals. docs/behaviour.md lists their codes.
var (
	KeyMissing = define(&Problem{
		Code: "key-missing", status: 422, title: "Missing Idempotency-Key",
		detail: "Send the request again with a unique value, such as a UUID, in {place}.",
	})
	KeyTooLong = define(&Problem{
		Code: "key-too-long", status: 400, title: "Idempotency Key Too Long",
		detail: "Use at most {maxKeyLength} characters in {place}.",
	})
	KeyInvalid = define(&Problem{
		Code: "key-invalid", status: 400, title: "Invalid Idempotency Key",
		detail: "Send one value of printable ASCII characters in {place}. In a header it may be a quoted string.",
	})
	IdentityAmbiguous = define(&Problem{
		Code: "identity-ambiguous", status: 400, title: "Ambiguous Caller Identity",
		detail: "A header that identifies the caller has two different values. Send it once.",
	})
	MultipartUnsupported = define(&Problem{
		Code: "multipart-unsupported", status: 422, title: "Unsupported Content-Type",
		detail: "A multipart body cannot be used with {key} here. Send the data as JSON, as a URL-encoded form or as the raw body.",
	})
	RequestTooLarge = define(&Problem{
		Code: "request-too-large", status: 413, title: "Request Body Too Large",
		detail: "The request did not run. Send at most {maxBodySizeBytes} bytes in a request with {key}.",
	})
	RequestIncomplete = define(&Problem{
		Code: "request-incomplete", status: 400, title: "Request Body Incomplete", retry: true,
		detail: "The body did not arrive whole, so the request did not run. Send it again with the same key.",
	})
	StreamOpen = define(&Problem{
		Code: "request-incomplete", status: 400, title: "Request Body Incomplete",
		detail: "The call did not run, because its request stream stayed open. " +
			"A call with {key} must send all its messages at once and close its stream; leave the key out of a two-way stream.",
	})
	InProgress = define(&Problem{
		Code: "in-progress", status: 409, title: "Request In Progress", retry: true, retryAfter: true,
		detail: "A request with this key is still running. Wait, then retry with the same key to get its response.",
	})
	// OtherInProgress is not worth waiting on: the running request is a different one.
	OtherInProgress = withDetail(InProgress, InProgress.detail)
	Race            = define(&Problem{
		Code: "race", status: 409, title: "Idempotency Race", retry: true, retryAfter: true, ours: true,
		detail: "Another request took over this key while this one ran, so both may have taken effect. " +
			"Retry with the same key to get the recorded response.",
	})
	PayloadMismatch = define(&Problem{
		Code: "payload-mismatch", status: 422, title: "Idempotency Key Conflict",
		detail: "This key was used for a different request. Repeat that request exactly, or use a new key for a new operation.",
	})
	CredentialChanged = define(&Problem{
		Code: "credential-changed", status: 422, title: "Credential Changed",
		detail: "This key was used with other credentials. " +
			"Retry with the original ones, or check the first request's result before you use a new key.",
	})
	NotReplayable = define(&Problem{
		Code: "not-replayable", status: 413, title: "Idempotent Response Not Replayable", ours: true,
		detail: "The request did run, but its response could not be kept. Look the result up: a new key would run it again.",
	})
	ExecutionTimeout = define(&Problem{
		Code: "execution-timeout", status: 503, title: "Execution Timeout", retry: true, ours: true,
		detail: "The backend did not answer in time, and the request may have taken effect. " +
			"Check its result first if you can; if you retry, use the same key.",
	})
	OutcomeUnknown = define(&Problem{
		Code: "outcome-unknown", status: 409, title: "Outcome Unknown", ours: true,
		detail: "An earlier request with this key may or may not have taken effect. Do not use a new key. " +
			"Check its result, or ask the API's operator, who can record the result or let the request run again.",
	})
	// OutcomePending and ResponsePending are for a route with lookups, where a retry leads to one and so helps.
	OutcomePending = retryable(withDetail(OutcomeUnknown,
		"An earlier request with this key may or may not have taken effect, and the backend has not said which yet. "+
			"Do not use a new key. Retry later with the same key."))
	ResponsePending = retryable(withDetail(NotReplayableFor("cut-short"),
		"The request did run, but its response has not been recovered yet. Retry later with the same key: a new key would run it again."))
	StoreUnavailable = define(&Problem{
		Code: "store-unavailable", status: 503, title: "Idempotency Store Unavailable", retry: true, retryAfter: true, ours: true,
		detail: "This attempt did not run, because its key could not be checked. Retry later with the same key.",
	})
	// StoreUnavailableAfterRun is never passed unprotected: an earlier attempt is known to have run, or to be running.
	StoreUnavailableAfterRun = withDetail(StoreUnavailable, StoreUnavailable.detail)
	Overloaded               = define(&Problem{
		Code: "overloaded", status: 503, title: "Gateway Overloaded", retry: true, retryAfter: true, ours: true,
		detail: "This attempt did not run, because the gateway holds too many large bodies just now. Retry later with the same key.",
	})
	TooManyCalls = withDetail(Overloaded,
		"This attempt did not run, because the gateway is finishing too many calls whose clients have left. Retry later with the same key.")
	EntryUnreadable = define(&Problem{
		Code: "entry-unreadable", status: 500, title: "Idempotency Entry Unreadable", ours: true,
		detail: "This key has a record that cannot be read, so this attempt did not run. Contact the API's operator before you use a new key.",
	})
)

// KeyUnreadable is for a query or a body that may hold the key. The cause must quote nothing of the client's.
func KeyUnreadable(cause string) *Problem {
	return withDetail(KeyInvalid, "The request did not run, because its key cannot be read from {place}: "+cause+".")
}

// NotReplayableFor returns NotReplayable with its reason.
func NotReplayableFor(reason string) *Problem {
	p := withDetail(NotReplayable, NotReplayable.detail)
	p.reason = reason
	return p
}

func retryable(p *Problem) *Problem {
	p.retry = true
	p.retryAfter = true
	return p
}

func define(p *Problem) *Problem {
	codes[p.Code] = true
	return p
}

// IsCode reports whether a value of Idempotency-Status is a refusal.
func IsCode(status string) bool {
	return codes[status]
}

// withDetail returns a problem with the same code, that the plugin can tell apart.
func withDetail(original *Problem, detail string) *Problem {
	twin := *original
	twin.detail = detail
	return &twin
}
