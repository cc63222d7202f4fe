package test

import (
	"go/parser"
	"go/token"
	"io/fs"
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

func TestImportsRunDownward(t *testing.T) {
	top, checked := os.DirFS("../.."), 0
	err := fs.WalkDir(top, ".", func(name string, _ fs.DirEntry, err error) error {
		if err != nil || !strings.HasSuffix(name, ".go") || strings.HasSuffix(name, "_test.go") {
			return err
		}
		file, err := parser.ParseFile(token.NewFileSet(), "../../"+name, nil, parser.ImportsOnly)
		if err != nil {
			return err
		}
		from := layerOf(path.Dir(name))
		if from < 0 {
			t.Errorf("%s is in no layer", name)
		}
		for _, spec := range file.Imports {
			imported, ours := strings.CutPrefix(strings.Trim(spec.Path.Value, `"`), module)
			// Nothing can import the command, so its own packages rank with it.
			if to := layerOf(imported); ours && to < from && (layers[from] != "cmd" || to == 0) {
				t.Errorf("%s imports %s, which is above it", name, imported)
			}
			checked++
		}
		return nil
	})
	if err != nil || checked == 0 {
		t.Fatalf("checked %d imports: %v", checked, err)
	}
}
