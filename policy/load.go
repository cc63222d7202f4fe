package policy

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/verify"
)

const (
	dropInDir   = "policy.d"
	maxFileSize = 1 << 20
	maxProblems = 100
)

var errFileTooLarge = errors.New("it is larger than 1 MiB")

// Load reads the policy file at path, then the files policy.d/*.yaml beside it
// in the order of their names, and then the [Rotation] that is stored beside it, if
// there is one. The error lists every problem, one to a line.
// It matches [fs.ErrNotExist] only if there is nothing at all at path.
func Load(path string) (*Policy, error) {
	if _, err := os.Lstat(path); errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%s: %w; write a policy with textar-agent policy init", path, fs.ErrNotExist)
	}
	data, err := readFile(path)
	if err != nil {
		return nil, fmt.Errorf("%s: the policy cannot be read: %w", path, err)
	}
	l := newLoader(path)
	l.read(path, data)
	l.readDropIns(filepath.Join(filepath.Dir(path), dropInDir))
	p, err := l.finish()
	if err != nil {
		return nil, err
	}
	r, err := readRotationBeside(p.file)
	if err != nil {
		return nil, err
	}
	if r != nil {
		p = p.with(r)
	}
	return p, nil
}

// Parse is like [Load] for a policy held in memory, but reads no policy.d and no rotation.
// It uses path in messages, and to find the key files that the policy names. Under
// signatures.rotation, [Policy.InRoot] looks for the rotated keys beside path too.
func Parse(path string, data []byte) (*Policy, error) {
	l := newLoader(path)
	l.policy.inMemory = true
	l.read(path, data)
	return l.finish()
}

// place is a line of a policy file. Line 0 is the file as a whole.
type place struct {
	file string
	line int
}

func (at place) String() string {
	if at.line == 0 {
		return at.file
	}
	return fmt.Sprintf("%s:%d", at.file, at.line)
}

type problem struct {
	at   place
	text string
}

// loader gathers one policy, and what is wrong with it, from several files.
type loader struct {
	policy   *Policy
	mainFile string
	problems []problem
	readFile func(path string) ([]byte, error) // for key files, and those in policy.d
	listDir  func(dir string) ([]string, error)

	keysUnsure  bool // some keys could not be read, so their number means nothing
	keysAt      place
	thresholdAt place
	hostKeysAt  place
	rotationAt  place
	keyFiles    map[string][]*verify.Key
	keyNames    map[string]namedKey
	pluginTypes map[string]place
}

func newLoader(path string) *loader {
	l := &loader{
		policy: defaults(), mainFile: path, readFile: readFile, listDir: listDir, keysAt: place{path, 1},
		keyFiles: map[string][]*verify.Key{}, keyNames: map[string]namedKey{}, pluginTypes: map[string]place{},
	}
	l.policy.file = l.absolute(path)
	l.policy.rotationFile = l.policy.file + rotationSuffix
	l.own(path)
	l.own(l.policy.rotationFile)
	l.own(filepath.Join(filepath.Dir(path), dropInDir))
	return l
}

func (l *loader) report(at place, format string, args ...any) {
	l.problems = append(l.problems, problem{at, fmt.Sprintf(format, args...)})
}

// own records a file for OwnFiles.
func (l *loader) own(path string) {
	l.policy.sources = append(l.policy.sources, l.absolute(path))
}

func (l *loader) absolute(path string) string {
	abs, err := filepath.Abs(path)
	if err != nil {
		l.report(place{file: path}, "the working directory is gone; give the policy's absolute path")
	}
	return abs
}

func (l *loader) readDropIns(dir string) {
	names, err := l.listDir(dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		l.keysUnsure = true
		l.report(place{file: dir}, "the directory cannot be read: %v", cause(err))
	}
	for _, name := range names {
		path := filepath.Join(dir, name)
		switch extension := filepath.Ext(path); {
		case strings.HasPrefix(name, "."): // editors' locks and the like
		case extension == ".yml":
			l.report(place{file: path}, "only *.yaml is read here; rename the file")
		case extension == ".yaml":
			l.own(path)
			data, err := l.readFile(path)
			if err != nil {
				l.keysUnsure = true
				l.report(place{file: path}, "the file cannot be read: %v", err)
				continue
			}
			l.read(path, data)
		}
	}
}

func (l *loader) finish() (*Policy, error) {
	l.checkKeyCount()
	l.checkHostKeys()
	l.checkRotation()
	if len(l.problems) == 0 {
		return l.policy, nil
	}
	// "policy.d/a.yaml" would sort before "policy.yaml", which is read first.
	dropIn := func(p problem) int {
		if p.at.file == l.mainFile {
			return 0
		}
		return 1
	}
	slices.SortStableFunc(l.problems, func(a, b problem) int {
		return cmp.Or(dropIn(a)-dropIn(b), cmp.Compare(a.at.file, b.at.file), a.at.line-b.at.line)
	})
	var errs []error
	problems := slices.Compact(l.problems) // a YAML alias repeats the problems of its anchor
	for _, p := range problems[:min(len(problems), maxProblems)] {
		errs = append(errs, fmt.Errorf("%s: %s", p.at, p.text))
	}
	if more := len(problems) - maxProblems; more > 0 {
		errs = append(errs, fmt.Errorf("%s: and %d more problems", l.mainFile, more))
	}
	return nil, errors.Join(errs...)
}

func (l *loader) checkKeyCount() {
	signatures := l.policy.Signatures
	if l.keysUnsure || signatures.Require == RequireNone {
		return
	}
	distinct := map[string]bool{}
	for _, key := range l.policy.TrustedKeys() {
		distinct[key.Fingerprint()] = true
	}
	if len(distinct) == 0 {
		l.report(l.keysAt, "keys: no key is listed, so every bundle would be refused; add one, as textar-agent policy init does")
	} else if len(distinct) < signatures.Threshold {
		l.report(l.thresholdAt, "signatures.threshold: %d keys must sign, but the number of distinct keys is %d (one listed twice counts once); add keys, or lower it",
			signatures.Threshold, len(distinct))
	}
}

// checkRotation refuses to let an unsigned bundle change the keys.
func (l *loader) checkRotation() {
	if s := l.policy.Signatures; s.Rotation && s.Require == RequireNone {
		l.report(l.rotationAt, "signatures.rotation: keys mean nothing under signatures.require: none; remove one of the two")
	}
}

// readFile returns errors that name no path and wrap nothing, so that a missing
// key file is never taken for a missing policy.
func readFile(path string) ([]byte, error) { return readLimited(os.Open(path)) }

// readLimited is readFile for the result of opening a file.
func readLimited(f fs.File, err error) ([]byte, error) {
	if err != nil {
		return nil, cause(err)
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, maxFileSize+1))
	if err != nil {
		return nil, cause(err)
	}
	if len(data) > maxFileSize {
		return nil, errFileTooLarge
	}
	return data, nil
}

func listDir(dir string) ([]string, error) {
	entries, err := os.ReadDir(dir)
	names := make([]string, len(entries))
	for i, e := range entries {
		names[i] = e.Name()
	}
	return names, err
}

func cause(err error) error {
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		err = pathErr.Err
	}
	return errors.New(err.Error())
}
