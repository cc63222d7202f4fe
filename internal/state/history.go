//go:build linux

package state

import (
	"slices"
	"strings"
	"time"
)

const (
	// maxEvents bounds the history's accepted bundles, and apart from those its refused
	// ones. So whoever can offer bundles cannot push the accepted ones out.
	maxEvents = 50
	// maxError bounds the text of an event's error.
	maxError = 500
)

// The results that only an [Event] has.
const (
	TakenBack   Result = "taken back"
	CutOff      Result = "cut off"
	Unreachable Result = "unreachable"
)

// An Event says what became of one bundle.
type Event struct {
	Time time.Time `json:"time"`
	// Digest is as in [Progress]. It and Date are missing if the bundle could not be read.
	Digest  string    `json:"sha256,omitempty"`
	Date    time.Time `json:"date,omitzero"`
	Signers []string  `json:"signers,omitempty"`
	Source  string    `json:"source"`
	// By is "boot", "update" or "hand".
	By     string `json:"by"`
	Result Result `json:"result"`
	Error  string `json:"error,omitempty"`
}

// The values of [Event.By].
const (
	ByBoot   = "boot"
	ByUpdate = "update"
	ByHand   = "hand"
)

// End gives the event its result.
func (e *Event) End(result Result, err error) {
	e.Result, e.Error = result, ""
	if err != nil {
		e.Error = err.Error()
	}
	if len(e.Error) > maxError {
		e.Error = strings.ToValidUTF8(e.Error[:maxError], "") + "..."
	}
}

// Accepted reports whether the bundle has passed every check.
func (e *Event) Accepted() bool { return e.Result != Refused && e.Result != CutOff }

// Repeats reports whether another event tells nothing new. The text of an
// error does not count, since it may hold the number of a port or of bytes.
func (e *Event) Repeats(other *Event) bool {
	return other != nil && e.Digest == other.Digest && e.Source == other.Source && e.Result == other.Result
}

// Dated describes a bundle's date for a message.
func Dated(date time.Time) string {
	if date.IsZero() {
		return "with no date"
	}
	return "dated " + date.UTC().Format(time.RFC3339)
}

// History holds events, oldest first.
type History []Event

// Add appends an event, unless it is the last refusal over again.
func (h *History) Add(e Event) {
	if n := len(*h); n > 0 && !e.Accepted() && e.Repeats(&(*h)[n-1]) {
		return
	}
	*h = append(*h, e)
	alike := func(other Event) bool { return other.Accepted() == e.Accepted() }
	count := 0
	for _, other := range *h {
		if alike(other) {
			count++
		}
	}
	if count > maxEvents {
		oldest := slices.IndexFunc(*h, alike)
		*h = slices.Delete(*h, oldest, oldest+1)
	}
}

// Of returns the event in which a boot or an update last accepted a bundle, or nil.
func (h History) Of(digest string) *Event {
	for i := range slices.Backward(h) {
		if e := &h[i]; e.Digest == digest && e.Accepted() && e.By != ByHand {
			return e
		}
	}
	return nil
}

// Events returns the history. A bundle whose run ended without a word counts as interrupted.
func (s *State) Events() History {
	events := slices.Clone(s.History)
	live := s.Last != nil && s.Last.Result == Running && !s.Last.Abandoned()
	for i := range events {
		if events[i].Result == Running && (!live || i < len(events)-1) {
			events[i].Result = Interrupted
		}
	}
	return events
}

// LastUpdate returns how the last try at an update has gone, or nil if there has been none.
func (s *State) LastUpdate() *Event {
	if s.Attempt != nil && (s.Attempt.By == ByUpdate || s.Progress.Bundle != "") {
		return s.Attempt
	}
	for _, e := range slices.Backward(s.Events()) {
		if !e.Accepted() || e.By == ByHand {
			continue
		}
		if e.By == ByUpdate || e.Result == TakenBack {
			return &e
		}
		break
	}
	return nil
}
