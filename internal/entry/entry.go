// Package entry knows the layout of an entry's plaintext, which in format 1 is
//
//	state (1) | fingerprint (32) | binding (32) | created (14) | lease (13) | status (3) \n header \n trailer \n body
//
// Numbers are decimal, and times are in milliseconds. Headers and trailers are URL-encoded like a query.
// The fingerprint and the binding together are the claim: what a request must have for the entry to be its own.
// The header section also has the notes (notes.go). In an unknown entry the lease says when it became so, and in a tombstone why.
//
// Functions take the plaintext and return the fields that are asked for, since Yaegi makes a whole struct dear.
// A plaintext has at least HeadSize bytes.
package entry

import (
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/traefik-idempotency/idempotency/internal/digest"
)

// State is the first byte of an entry.
type State string

// The states of an entry. A released key has no entry.
const (
	Locked     State = "L"
	Completed  State = "C"
	Tombstoned State = "T"
	Unknown    State = "U"
	Released   State = ""
)

const (
	fingerprintEnd = 1 + digest.Size
	bindingEnd     = fingerprintEnd + digest.Size
	createdEnd     = bindingEnd + 14
	leaseEnd       = createdEnd + 13
	// HeadSize is the length of the fields that have a fixed size.
	HeadSize = leaseEnd + 3
	// bareSize is the length of an entry with neither notes nor a response.
	bareSize = HeadSize + 3

	// createdOffset is added to the Unix time, which gives it one width whatever the clock says.
	createdOffset = 10_000_000_000_000

	locked    = string(Locked)
	completed = string(Completed)
)

// Lease is the spelled time after which a lock counts as unknown, with the rest of its line.
type Lease string

// NoLease is for a lock that is in progress for as long as it exists.
const NoLease Lease = "0000000000000000\n"

// NewLease spells a lease.
func NewLease(length time.Duration) Lease {
	return Lease(fmt.Sprintf("%013d000\n", length.Milliseconds()))
}

// statusLines has the lease and the status of an entry that is no lock, for every status that HTTP allows and 0 for none.
var statusLines = formatStatuses()

func formatStatuses() []string {
	lines := make([]string, 1000)
	for status := range lines {
		lines[status] = fmt.Sprintf("%016d\n", status)
	}
	return lines
}

// Lock returns a lock that is taken at a time in Unix milliseconds.
func Lock(claim string, now int64, lease Lease, notes string) string {
	return locked + claim + strconv.FormatInt(now+createdOffset, 10) + string(lease) + notes + "\n\n"
}

// WithLease returns a lock that reads as unknown from a time on.
func WithLease(lock string, end time.Time) string {
	return lock[:createdEnd] + formatLease(lock, end) + lock[leaseEnd:]
}

// formatLease never gives zero, which stands for no lease.
func formatLease(plain string, end time.Time) string {
	millis := end.Sub(Created(plain)).Milliseconds()
	if millis < 1 {
		millis = 1
	}
	return fmt.Sprintf("%013d", millis)
}

// Complete returns the completed entry that follows another, up to its body.
func Complete(previous string, status int, header, trailer string) string {
	if len(previous) > bareSize {
		header = lastingNotes(previous) + header
	}
	return completed + previous[1:createdEnd] + statusLines[status] + header + "\n" + trailer + "\n"
}

// Bare returns the tombstone or the unknown entry that follows another. It keeps that one's notes, and nothing of a response.
func Bare(previous string, state State, status int) string {
	notes := lastingNotes(previous)
	if !strings.HasPrefix(previous, completed) {
		_, notes, _, _ = Response(previous)
	}
	return string(state) + previous[1:createdEnd] + statusLines[status] + notes + "\n\n"
}

// UnknownFrom returns the unknown entry that follows a lock at a time.
func UnknownFrom(lock string, now time.Time) string {
	return WithLease(Bare(lock, Unknown, 0), now)
}

// UnknownSince returns when an unknown entry became so, and false if it does not say.
func UnknownSince(plain string) (time.Time, bool) {
	lease := number(plain[createdEnd:leaseEnd])
	return Created(plain).Add(time.Duration(lease) * time.Millisecond), lease != 0
}

// Reason says why a tombstone has no response.
type Reason string

// The reasons. Clients see them.
const (
	Unrecorded Reason = "unrecorded"
	TooLarge   Reason = "too-large"
	CutShort   Reason = "cut-short"
	NoReplay   Reason = "no-replay"
	Erased     Reason = "erased"
	NotStored  Reason = "not-stored"
)

// reasons gives each its number, which a tombstone has in place of a lease. So it is no longer than its lock, and a full Redis takes it.
var reasons = []Reason{Unrecorded, TooLarge, CutShort, NoReplay, Erased, NotStored}

// Tombstone returns the tombstone that follows another entry.
func Tombstone(previous string, status int, reason Reason) string {
	plain := Bare(previous, Tombstoned, status)
	for i, known := range reasons {
		if known == reason {
			plain = plain[:createdEnd] + fmt.Sprintf("%013d", i) + plain[leaseEnd:]
		}
	}
	return plain
}

// ReasonOf returns a tombstone's reason.
func ReasonOf(tombstone string) Reason {
	if i := number(tombstone[createdEnd:leaseEnd]); i > 0 && i < int64(len(reasons)) {
		return reasons[i]
	}
	return Unrecorded
}

// IsLock reports whether the entry is a lock, within its lease or past it. The plaintext may be empty.
func IsLock(plain string) bool {
	return strings.HasPrefix(plain, locked)
}

// Completes reports whether the entry is completed, with this very claim and the variant in these notes. The plaintext may be empty.
func Completes(plain, claim, notes string) bool {
	if !strings.HasPrefix(plain, completed+claim) {
		return false
	}
	if notes == "" {
		return !strings.HasPrefix(plain[HeadSize:], variantStart)
	}
	return variantOf(plain) == variantIn(notes)
}

// Compare reports whether the entry is for the same request, and whether it is for the same caller.
func Compare(plain, claim, notes string) (bool, bool) {
	sameRequest := plain[1:fingerprintEnd] == claim[:digest.Size] && sameVariant(plain, notes)
	return sameRequest, plain[fingerprintEnd:bindingEnd] == claim[digest.Size:]
}

// SameAttempt reports whether two entries follow from one lock. The second may be empty.
func SameAttempt(plain, other string) bool {
	return other != "" && plain[1:createdEnd] == other[1:createdEnd]
}

// Response returns the status, the encoded header and trailer, and the body. The status is -1 if a part is missing.
func Response(plain string) (int, string, string, string) {
	parts := strings.SplitN(plain[leaseEnd:], "\n", 4)
	if len(parts) != 4 {
		return -1, "", "", ""
	}
	status, _ := strconv.Atoi(parts[0])
	return status, parts[1], parts[2], parts[3]
}

// Created returns when the entry's lock was taken.
func Created(plain string) time.Time {
	return time.UnixMilli(number(plain[bindingEnd:createdEnd]) - createdOffset)
}

// StateOf returns the state that a plaintext is written with. It may be empty.
func StateOf(plain []byte) State {
	if len(plain) == 0 {
		return Released
	}
	return State(plain[:1])
}

// StateAt tells a lock whose owner is gone from one in progress. A newer format's state is returned as it is.
func StateAt(plain string, now time.Time) State {
	state := State(plain[:1])
	lease := number(plain[createdEnd:leaseEnd])
	if state == Locked && lease != 0 && now.UnixMilli() >= Created(plain).UnixMilli()+lease {
		return Unknown
	}
	return state
}

// number gives 0 for a field that is not one.
func number(field string) int64 {
	n, _ := strconv.ParseInt(field, 10, 64)
	return n
}
