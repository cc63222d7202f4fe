package dispatch

import (
	"fmt"
	"slices"

	"github.com/textaragent/textar-agent/internal/files/layout"
	"github.com/textaragent/textar-agent/internal/files/rootfs"
	"github.com/textaragent/textar-agent/internal/state"
)

// settleAppends tells each append what the rest of the bundle and the state know
// of its path.
func (p *planner) settleAppends() {
	writes := map[string][]*layout.File{}
	for _, s := range p.steps {
		for _, f := range s.files {
			if f.Append != nil {
				writes[f.Path] = nil
			}
		}
	}
	if len(writes) == 0 {
		return
	}
	for _, s := range p.steps {
		for _, f := range s.files {
			if _, appended := writes[f.Path]; appended && (f.Kind == rootfs.Regular || f.Kind == rootfs.Absent) {
				writes[f.Path] = append(writes[f.Path], f)
			}
		}
	}

	position, copies := map[string]int{}, map[string]int{}
	for _, s := range p.steps {
		for _, f := range s.files {
			all, i := writes[f.Path], position[f.Path]
			if i == len(all) || all[i] != f {
				continue
			}
			if position[f.Path]++; f.Append == nil {
				continue
			}
			identity := state.Digest(fmt.Appendf(nil, "append\x00%s\x00%s\x00%s", p.state.Salt, f.Path, f.Append))
			key := state.Digest(fmt.Appendf(nil, "%s\x00%d", identity, copies[identity]))
			a := &appending{text: f.Append, before: all[:i], after: all[i+1:], copies: copies[identity], recorded: p.state.Steps[key].Result == state.Done}
			a.guessed = func() {
				a.guessed = nil
				p.found.warnOf(originOf(f), f.Path+": the file ends with the text to append already, so it is not added again")
			}
			copies[identity]++
			f.Edit, s.appendKeys = a.edit, append(s.appendKeys, key)
		}
	}
	// The layout that the handlers read was made with the rougher edits, so make it again.
	p.main.Close()
	p.main = p.layOut(p.steps[:slices.IndexFunc(p.steps, (*step).isMain)+1])
}

// recordAppends notes the text that a transaction has added. The record
// outlasts the instance, as the file does.
func (r *run) recordAppends(s *step) {
	for _, key := range s.appendKeys {
		r.journal.Add(state.Change{Key: key, Record: &state.Record{Result: state.Done, Lasting: true}})
	}
}
