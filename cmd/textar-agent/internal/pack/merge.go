package pack

import (
	"fmt"
	"os"
	"reflect"
	"slices"

	"github.com/textaragent/textar-agent/textar"
)

// merge puts the items of all inputs in one list: the files, then the entries
// for handlers, each in the order of the inputs. It refuses two of one name.
func (p *Packer) merge() ([]item, error) {
	named := slices.Clone(p.named)
	for _, it := range p.items {
		if !it.inTree && it.info != nil {
			named = append(named, it)
		}
	}
	var files, entries []item
	for _, it := range p.items {
		switch {
		// With `pack . setup.sh`, nobody means /setup.sh as well.
		case it.inTree && slices.ContainsFunc(named, func(n item) bool { return n.Name == it.Name && os.SameFile(n.info, it.info) }):
		case it.Type.IsMIME() && !it.verbatim:
			entries = append(entries, it)
		default:
			files = append(files, it)
		}
	}

	parents := parentsOf(files)
	seen := make(map[string]int, len(p.items))
	items := make([]item, 0, len(p.items))
	var problems []error
	for _, it := range slices.Concat(files, entries) {
		i, repeated := seen[it.Name]
		switch {
		case repeated && it.Type == textar.TypeDir && reflect.DeepEqual(it.Header, items[i].Header):
		case repeated && it.Type.IsMIME():
			problems = append(problems, problem(it.origin, fmt.Errorf(nameTaken, items[i].origin)))
		case repeated:
			problems = append(problems, problem(it.origin, fmt.Errorf("%q has the same path in the bundle; remove one, or --exclude it", items[i].origin)))
		case parents[it.Name] && it.Type.IsMIME() && !it.verbatim:
			problems = append(problems, problem(it.origin, fmt.Errorf(nameTaken, it.Name+"/")))
		default:
			if err := checkItem(it, parents); err != nil {
				problems = append(problems, problem(it.origin, err))
			}
			seen[it.Name], items = len(items), append(items, it)
		}
	}
	return items, joinProblems(problems)
}

const nameTaken = "an entry is named after its file, and %q has that name already; rename one of them"
