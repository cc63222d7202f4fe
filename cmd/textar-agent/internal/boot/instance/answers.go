//go:build linux

package instance

import "github.com/textaragent/textar-agent/internal/state"

// A Question is something that [Decide] needs to know, and that costs time to find out.
type Question int

// The questions.
const (
	// Decided says that no question is left.
	Decided Question = iota
	// Search asks for the first source that has a bundle or, with none, the first that has an id.
	Search
	// Identify asks the stored bundle's source for the instance's id.
	Identify
	// Fetch asks that source for its user-data.
	Fetch
	// Rank asks whether the stored bundle, and the one that was found, rest on limited keys.
	Rank
	// Compare asks what the machine has had to do with the bundle of the decision's Source.
	Compare
	// Recheck asks whether the policy now refuses the stored bundle's signatures.
	Recheck
)

// Answers holds the answers so far. One that has not been asked for is nil.
type Answers struct {
	Search, Identify, Fetch *Answer
	Rank                    *Ranks      `json:"-"`
	Compare                 *Comparison `json:"-"`
	StoredIsRefused         *bool       `json:"-"`
}

// All returns the sources' answers, with nil for each that has not been asked for.
func (a Answers) All() []*Answer { return []*Answer{a.Search, a.Identify, a.Fetch} }

// An Answer is what a source says of this machine. Any part may be missing.
type Answer struct {
	// Name describes the source to people, and Ref is how to find it again.
	Name, Ref string
	// Local says that asking it takes no network.
	Local    bool
	Instance string
	Bundle   []byte `json:"-"`
	// Offer identifies the Bundle. A source that was asked whether that has changed gives only this.
	state.Offer
	// Foreign says what the user-data seems to be, if it is not a bundle.
	Foreign string
	// Absent says that the source is not there to ask, and Unlisted that the policy no longer has it.
	Absent, Unlisted bool
	// OnlyUpdates says that the source is not one of user-data, and so is no part of the platform.
	OnlyUpdates bool `json:"-"`
	// Warnings name the sources that were passed over.
	Warnings []string `json:"-"`
	Err      error    `json:"-"`
}

// Ranks says which bundles rest on keys that are limited to paths or types.
type Ranks struct{ FoundIsLimited, StoredIsLimited bool }

// A Comparison says what the machine has had to do with a bundle, whatever its wrappers and closing signatures.
type Comparison struct {
	// IsStored says that it is the stored bundle, and that its signatures are good enough to take that one's place.
	IsStored bool
	// Replaced says that it was the machine's bundle once, and TakenBack that a rollback ended that.
	Replaced, TakenBack bool
	// HasValues says that a MIME part with values comes with it.
	HasValues bool
}
