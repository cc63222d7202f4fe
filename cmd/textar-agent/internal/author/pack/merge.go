package pack

import (
	"fmt"
	"os"
	"reflect"
	"slices"

	"github.com/textaragent/textar-agent/textar"
)

// merge puts the entries of all inputs in one list: the files, then the entries
// for handlers, each in the order of the inputs. It refuses two of one name.
func (p *Packer) merge() ([]pendingEntry, error) {
	named := slices.Clone(p.named)
	for _, entry := range p.pending {
		if !entry.inTree && entry.info != nil {
			named = append(named, entry)
		}
	}
	var files, entries []pendingEntry
	for _, entry := range p.pending {
		switch {
		// With `pack . setup.sh`, nobody means /setup.sh as well.
		case entry.inTree && slices.ContainsFunc(named, func(n pendingEntry) bool { return n.Name == entry.Name && os.SameFile(n.info, entry.info) }):
		case entry.Type.IsMIME() && !entry.verbatim:
			entries = append(entries, entry)
		default:
			files = append(files, entry)
		}
	}

	parents := parentsOf(files)
	seen := make(map[string]int, len(p.pending))
	pending := make([]pendingEntry, 0, len(p.pending))
	var problems []error
	for _, entry := range slices.Concat(files, entries) {
		i, repeated := seen[entry.Name]
		switch {
		case repeated && entry.Type == textar.TypeDir && reflect.DeepEqual(entry.Header, pending[i].Header):
		case repeated && entry.Type.IsMIME():
			problems = append(problems, problem(entry.origin, fmt.Errorf(nameTaken, pending[i].origin)))
		case repeated:
			problems = append(problems, problem(entry.origin, fmt.Errorf("%q has the same path in the bundle; remove one, or --exclude it", pending[i].origin)))
		case parents[entry.Name] && entry.Type.IsMIME() && !entry.verbatim:
			problems = append(problems, problem(entry.origin, fmt.Errorf(nameTaken, entry.Name+"/")))
		default:
			if err := checkEntry(entry, parents); err != nil {
				problems = append(problems, problem(entry.origin, err))
			}
			seen[entry.Name], pending = len(pending), append(pending, entry)
		}
	}
	return pending, joinProblems(problems)
}

const nameTaken = "an entry is named after its file, and %q has that name already; rename one of them"
