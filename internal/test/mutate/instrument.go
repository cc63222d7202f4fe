//go:build linux

package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"go/ast"
	"go/importer"
	"go/parser"
	"go/token"
	"go/types"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
)

// The files in the lab's directory that the switches use.
const (
	offName     = "off"
	reachedName = "reached"
)

// switches is added to each package. Its verbs are the package and the two files.
const switches = `package %s

import (
	"os"
	"strconv"
	"sync"
)

var guardThatIsOff = func() string { data, _ := os.ReadFile(%q); return string(data) }()
var guardsReached sync.Map

func guardOff(n int) bool {
	if guardThatIsOff != "-1" {
		return guardThatIsOff == strconv.Itoa(n)
	}
	if _, noted := guardsReached.LoadOrStore(n, true); !noted {
		if f, err := os.OpenFile(%q, os.O_WRONLY|os.O_APPEND, 0); err == nil {
			f.WriteString(strconv.Itoa(n) + "\n")
			f.Close()
		}
	}
	return false
}

func guardValue[T comparable](n int, on, off T) T {
	if on != off && guardOff(n) {
		return off
	}
	return on
}

func guardPair[T any](value T, err error) func(int) (T, error) {
	return func(n int) (T, error) { return value, guardValue(n, err, nil) }
}
`

// A guard is one thing that can be switched off.
type guard struct {
	file, function, code string
	line                 int
}

func (g guard) String() string {
	return fmt.Sprintf("%s:%d: %s: %.110s", g.file, g.line, g.function, g.code)
}

type goPackage struct {
	Dir, Name, ImportPath, Export string
	GoFiles                       []string
	DepOnly                       bool
}

// instrument writes a copy of each package into dir, with a switch around each
// guard. It returns the guards by their numbers, and the copies by their originals.
func instrument(dirs []string, dir string) (guards []guard, overlay map[string]string, err error) {
	list := exec.Command("go", "list", "-export", "-deps", "-json=Dir,Name,ImportPath,Export,GoFiles,DepOnly")
	for _, d := range dirs {
		list.Args = append(list.Args, "./"+d)
	}
	list.Stderr = os.Stderr
	out, err := list.Output()
	if err != nil {
		return nil, nil, err
	}
	fset, exports := token.NewFileSet(), map[string]string{}
	config := types.Config{Importer: importer.ForCompiler(fset, "gc", func(path string) (io.ReadCloser, error) { return os.Open(exports[path]) })}
	overlay = map[string]string{}
	for decoder := json.NewDecoder(bytes.NewReader(out)); decoder.More(); {
		var p goPackage
		if err := decoder.Decode(&p); err != nil {
			return nil, nil, err
		}
		if exports[p.ImportPath] = p.Export; p.DepOnly {
			continue
		}
		sources, err := instrumentPackage(fset, &config, p, &guards)
		if err != nil {
			return nil, nil, err
		}
		sources["guard_switches.go"] = fmt.Appendf(nil, switches, p.Name, filepath.Join(dir, offName), filepath.Join(dir, reachedName))
		for name, source := range sources {
			path := filepath.Join(dir, p.Name+"_"+name)
			if err := os.WriteFile(path, source, 0o644); err != nil {
				return nil, nil, err
			}
			overlay[filepath.Join(p.Dir, name)] = path
		}
	}
	return guards, overlay, nil
}

func instrumentPackage(fset *token.FileSet, config *types.Config, p goPackage, guards *[]guard) (map[string][]byte, error) {
	sources := map[string][]byte{}
	var files []*ast.File
	for _, name := range p.GoFiles {
		source, err := os.ReadFile(filepath.Join(p.Dir, name))
		if err != nil {
			return nil, err
		}
		file, err := parser.ParseFile(fset, name, source, 0)
		if err != nil {
			return nil, err
		}
		sources[name], files = source, append(files, file)
	}
	info := &types.Info{Types: map[ast.Expr]types.TypeAndValue{}, Uses: map[*ast.Ident]types.Object{}}
	if _, err := config.Check(p.ImportPath, fset, files, info); err != nil {
		return nil, err
	}
	for i, name := range p.GoFiles {
		source := sources[name]
		type insertion struct {
			at   int
			text string
		}
		var insertions []insertion
		for _, s := range findSites(files[i], info) {
			start, end := fset.Position(s.node.Pos()), fset.Position(s.node.End())
			code := strings.Join(strings.Fields(string(source[start.Offset:end.Offset])), " ")
			before, after, _ := strings.Cut(fmt.Sprintf(s.wrapper, len(*guards)), "@")
			*guards = append(*guards, guard{p.Name + "/" + name, p.Name + "." + s.function, code, start.Line})
			// Sites come outermost first, and where two end together the inner has to close first.
			insertions = append(append([]insertion{{end.Offset, after}}, insertions...), insertion{start.Offset, before})
		}
		slices.SortStableFunc(insertions, func(a, b insertion) int { return a.at - b.at })
		for _, in := range slices.Backward(insertions) {
			source = slices.Insert(source, in.at, []byte(in.text)...)
		}
		sources[name] = source
	}
	return sources, nil
}
