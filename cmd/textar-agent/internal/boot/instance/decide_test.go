//go:build linux

package instance

import (
	"cmp"
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/textaragent/textar-agent/internal/state"
	"github.com/textaragent/textar-agent/internal/text/platform"
)

const (
	here      = "11111111-2222-4333-8444-555555555555"
	elsewhere = "99999999-2222-4333-8444-555555555555"
)

// decide answers the questions from a full set of answers, and sums up what was asked and decided.
func decide(k Known, all Answers) string {
	var given Answers
	var words []string
	d := Decide(k, given)
	for ; d.Ask != Decided && len(words) < 6; d = Decide(k, given) {
		switch d.Ask {
		case Search:
			given.Search, words = all.Search, append(words, "search")
		case Identify:
			given.Identify, words = all.Identify, append(words, "identify")
		case Fetch:
			given.Fetch, words = all.Fetch, append(words, "fetch")
		case Rank:
			given.Rank, words = all.Rank, append(words, "rank")
		case Compare:
			given.Compare, words = cmp.Or(all.Compare, &Comparison{}), append(words, "compare")
		default:
			given.StoredIsRefused, words = cmp.Or(all.StoredIsRefused, new(false)), append(words, "recheck")
		}
	}
	words = append(words, "=>")
	add := func(applies bool, word string) {
		if applies {
			words = append(words, word)
		}
	}
	add(d.New, "new")
	add(d.Instance != "", "id:"+d.Instance)
	if d.Found != nil {
		words = append(words, fmt.Sprintf("found:%s", d.Found.Data))
	}
	if d.Stored != nil {
		words = append(words, "stored:"+d.Stored.Source)
	}
	add(d.Resigned != nil, "resigned")
	add(d.KeepsRank, "keeps-rank")
	add(d.Warnings != nil, "warns")
	add(d.Err != nil, "fails")
	return strings.Join(words, " ")
}

func TestDecide(t *testing.T) {
	down := errors.New("down")
	answer := func(ref, id, bundle string) *Answer {
		a := &Answer{Ref: ref, Instance: id}
		if bundle != "" {
			a.Bundle, a.Digest = []byte(bundle), state.Digest([]byte(bundle))
		}
		return a
	}
	local := &Answer{Ref: "a", Instance: "1", Local: true}
	unlimited, limited := &Ranks{}, &Ranks{FoundIsLimited: true}

	// The state is of instance 1 on the machine here. Its bundle is "old", from the source a.
	for name, tt := range map[string]struct {
		noBundle, updates, held bool
		uuid                    string
		Answers
		want string
	}{
		"no source":                 {noBundle: true, Answers: Answers{Search: &Answer{}}, want: "search =>"},
		"a source that is down":     {noBundle: true, Answers: Answers{Search: &Answer{Err: down}}, want: "search => fails"},
		"a first bundle":            {noBundle: true, Answers: Answers{Search: answer("a", "1", "new")}, want: "search => id:1 found:new"},
		"another source, no bundle": {noBundle: true, Answers: Answers{Search: answer("b", "2", "")}, want: "search => id:1"},
		"a new id, no bundle":       {noBundle: true, Answers: Answers{Search: answer("a", "2", "")}, want: "search => new id:2"},
		"a rank that was kept":      {noBundle: true, held: true, Answers: Answers{Search: answer("a", "2", "new"), Rank: limited}, want: "search rank => new id:2 fails"},
		"that rank, on a clone":     {noBundle: true, held: true, uuid: elsewhere, Answers: Answers{Search: answer("a", "2", "new")}, want: "search => new id:2 found:new"},
		"a later boot":              {Answers: Answers{Identify: answer("a", "1", "")}, want: "identify recheck => id:1 stored:a"},
		"new signatures": {
			Answers: Answers{Identify: answer("a", "1", ""), StoredIsRefused: new(true), Fetch: answer("a", "", "new"), Compare: &Comparison{IsStored: true}},
			want:    "identify recheck fetch compare => id:1 stored:a resigned",
		},
		"a source that is gone":       {updates: true, Answers: Answers{Identify: &Answer{Absent: true}}, want: "identify => stored:a"},
		"an id that cannot be read":   {Answers: Answers{Identify: &Answer{Err: down}}, want: "identify => stored:a warns"},
		"the same user-data":          {Answers: Answers{Identify: local, Fetch: answer("a", "", "old")}, want: "identify fetch => id:1 stored:a"},
		"changed user-data, ignored":  {Answers: Answers{Identify: local, Fetch: answer("a", "", "new")}, want: "identify fetch compare => id:1 stored:a warns"},
		"an update":                   {updates: true, Answers: Answers{Identify: local, Fetch: answer("a", "", "new"), Rank: unlimited}, want: "identify fetch compare rank => id:1 found:new stored:a"},
		"an update of lower rank":     {updates: true, Answers: Answers{Identify: local, Fetch: answer("a", "", "new"), Rank: limited}, want: "identify fetch compare rank => id:1 stored:a warns"},
		"an update that is cut off":   {updates: true, Answers: Answers{Identify: local, Fetch: &Answer{Err: down}}, want: "identify fetch => id:1 stored:a warns"},
		"a new id":                    {Answers: Answers{Identify: answer("a", "2", ""), Search: answer("a", "2", "new"), Rank: unlimited}, want: "identify search rank => new id:2 found:new stored:a"},
		"a new id with no bundle":     {Answers: Answers{Identify: answer("a", "2", ""), Search: &Answer{}, Rank: unlimited}, want: "identify search rank => new id:2 keeps-rank warns"},
		"a new id, then no answer":    {Answers: Answers{Identify: answer("a", "2", ""), Search: &Answer{Err: down}}, want: "identify search => new id:2 stored:a fails"},
		"an earlier source's old id":  {updates: true, Answers: Answers{Identify: answer("a", "2", ""), Search: answer("b", "1", "new")}, want: "identify search => stored:a"},
		"a clone":                     {uuid: elsewhere, Answers: Answers{Search: answer("b", "2", "new")}, want: "search => new id:2 found:new"},
		"new hardware":                {uuid: elsewhere, Answers: Answers{Search: &Answer{Err: down}, Identify: answer("a", "1", "")}, want: "search identify recheck => id:1 stored:a warns"},
		"another source, same bundle": {Answers: Answers{Identify: &Answer{Unlisted: true}, Search: answer("b", "9", "old")}, want: "identify search => id:1 stored:b"},
		"another source, with none":   {updates: true, Answers: Answers{Identify: &Answer{Unlisted: true}, Search: answer("b", "9", "")}, want: "identify search => stored:a"},
	} {
		k := Known{Identity: platform.Identity{UUID: here}, ApplyUpdates: tt.updates, State: &state.State{Instance: "1", InstanceSource: "a", Machine: here, Unlimited: tt.held}}
		if tt.uuid != "" {
			k.Identity.UUID = tt.uuid
		}
		if !tt.noBundle {
			k.Stored = &state.Boot{Source: "a", Instance: "1", UUID: here, Bundle: state.Digest([]byte("old"))}
		}
		before := fmt.Sprint(k.State, k.Stored)
		if got := decide(k, tt.Answers); got != tt.want {
			t.Errorf("%s: got %q, want %q", name, got, tt.want)
		}
		if fmt.Sprint(k.State, k.Stored) != before {
			t.Errorf("%s: deciding has changed what is known", name)
		}
	}
}
