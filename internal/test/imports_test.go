package test

import (
	"go/parser"
	"go/token"
	"io/fs"
	"maps"
	"os"
	"path"
	"slices"
	"strings"
	"testing"
)

const module = "github.com/textaragent/textar-agent/"

// layers lists the folders from the top down. A package belongs to the
// innermost that holds it, and may import from its own layer and those below.
var layers = []string{
	"internal/test", "cmd/textar-agent/internal", "cmd", "handlers", "internal/provision", "dispatch", "internal", "systemd", "policy", "verify", "textar",
	"internal/text",
}

func layerOf(dir string) int {
	for ; dir != "."; dir = path.Dir(dir) {
		if i := slices.Index(layers, dir); i >= 0 {
			return i
		}
	}
	return -1
}

// A use is one import of a package of this module.
type use struct{ file, imported string }

// uses returns the imports of every source file that is not a test, whatever its build tags.
func uses(t *testing.T) (all []use) {
	err := fs.WalkDir(os.DirFS("../.."), ".", func(name string, _ fs.DirEntry, err error) error {
		if err != nil || !strings.HasSuffix(name, ".go") || strings.HasSuffix(name, "_test.go") {
			return err
		}
		file, err := parser.ParseFile(token.NewFileSet(), "../../"+name, nil, parser.ImportsOnly)
		if err != nil {
			return err
		}
		if layerOf(path.Dir(name)) < 0 {
			t.Errorf("%s is in no layer", name)
		}
		for _, spec := range file.Imports {
			if imported, ours := strings.CutPrefix(strings.Trim(spec.Path.Value, `"`), module); ours {
				all = append(all, use{name, imported})
			}
		}
		return nil
	})
	if err != nil || len(all) == 0 {
		t.Fatalf("found %d imports: %v", len(all), err)
	}
	return all
}

func TestImportsRunDownward(t *testing.T) {
	for _, u := range uses(t) {
		from, to := layerOf(path.Dir(u.file)), layerOf(u.imported)
		// Nothing can import the command, so its own packages rank with it.
		if to < from && (layers[from] != "cmd" || to == 0) {
			t.Errorf("%s imports %s, which is above it", u.file, u.imported)
		}
	}
}

// Go forbids a cycle between packages. This forbids one between the folders that
// hold them. The folders at the top are left to the layers, which divide internal.
func TestImportsRunOneWayBetweenFolders(t *testing.T) {
	for _, cycle := range folderCycles(uses(t)) {
		t.Errorf("these imports make a cycle between folders:\n%s", strings.Join(cycle, "\n"))
	}
}

func TestFolderCyclesAreFound(t *testing.T) {
	for name, c := range map[string]struct {
		uses []use
		want int // the length of the cycle
	}{
		"one way":         {[]use{{"i/a/x/f.go", "i/b/x"}, {"i/a/y/f.go", "i/c"}, {"i/b/y/f.go", "i/c"}}, 0},
		"two folders":     {[]use{{"i/a/x/f.go", "i/b/x"}, {"i/b/y/f.go", "i/a/y"}}, 2},
		"three, deeper":   {[]use{{"i/j/a/x/f.go", "i/j/b"}, {"i/j/b/f.go", "i/j/c"}, {"i/j/c/f.go", "i/j/a/y"}}, 3},
		"with the parent": {[]use{{"i/f.go", "i/a/x"}, {"i/a/y/f.go", "i"}}, 2},
	} {
		if got := slices.Concat(folderCycles(c.uses)...); len(got) != c.want {
			t.Errorf("%s: got %q", name, got)
		}
	}
}

// siblings returns the two neighbours in one folder that hold two packages.
// The folder's own package is one such neighbour, and has the name ".".
func siblings(a, b string) (holdsA, holdsB string) {
	partsA, partsB := strings.Split(a+"/.", "/"), strings.Split(b+"/.", "/")
	shared := 0
	for partsA[shared] == partsB[shared] && partsA[shared] != "." {
		shared++
	}
	return strings.Join(partsA[:shared+1], "/"), strings.Join(partsB[:shared+1], "/")
}

// folderCycles returns cycles between siblings, each as the imports that make it.
func folderCycles(all []use) (cycles [][]string) {
	edges := map[string]map[string]use{}
	for _, u := range all {
		from, to := siblings(path.Dir(u.file), u.imported)
		if !strings.Contains(from, "/") {
			continue
		}
		if edges[from] == nil {
			edges[from] = map[string]use{}
		}
		edges[from][to] = u
	}
	visited := map[string]bool{}
	// way holds the folders that lead to this one, and imports the steps between them.
	var visit func(folder string, way, imports []string)
	visit = func(folder string, way, imports []string) {
		if start := slices.Index(way, folder); start >= 0 {
			cycles = append(cycles, slices.Clone(imports[start:]))
		}
		if visited[folder] {
			return
		}
		visited[folder] = true
		for _, next := range slices.Sorted(maps.Keys(edges[folder])) {
			u := edges[folder][next]
			visit(next, append(way, folder), append(imports, u.file+" imports "+u.imported))
		}
	}
	for _, folder := range slices.Sorted(maps.Keys(edges)) {
		visit(folder, nil, nil)
	}
	return cycles
}
