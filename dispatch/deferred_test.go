//go:build linux

package dispatch_test

import (
	"fmt"
	"io/fs"
	"os"
	"syscall"
	"testing"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/test/testenv"
)

type files = []dispatch.File

// deferring returns an entry with some files of the main transaction, and some for each late step.
func (r *rig) deferring(main files, steps ...files) entry {
	effects := dispatch.Effects{Files: main}
	for i, late := range steps {
		effects.Actions = append(effects.Actions, dispatch.Action{ID: fmt.Sprint(i), Files: late})
	}
	return r.handle(effects)
}

func TestDeferredFileIsPlannedAsItEnds(t *testing.T) {
	testenv.NeedRoot(t)
	defer syscall.Umask(syscall.Umask(0o022))
	plain := dispatch.File{Path: "a", Content: dispatch.Bytes("late"), Override: true}
	private := dispatch.File{Path: "a", Mode: 0o600, HasMode: true, Owner: "1234", Override: true}
	meta, public, other, edit := private, plain, private, plain
	meta.Kind = dispatch.Metadata
	public.Mode, public.HasMode = 0o644, true
	other.Path = "b"
	edit.Override, edit.Edit = false, func([]byte) ([]byte, error) { return []byte("late"), nil }

	for name, c := range map[string]struct {
		main  files
		steps []files
		want  string
	}{
		"after metadata":            {files{plain, meta}, []files{{public}}, "0644 1234"},
		"after metadata alone":      {files{meta}, []files{{plain}}, "0600 1234"},
		"an edit after metadata":    {files{meta}, []files{{edit}}, "0600 1234"},
		"twice in one step":         {files{private}, []files{{public, plain}}, "0600 1234"},
		"in two steps":              {nil, []files{{private}, {plain}}, "0600 1234"},
		"after a removal":           {files{{Path: "a", Kind: dispatch.Absent}}, []files{{plain}}, "0644 root"},
		"over a link":               {files{{Path: "a", Kind: dispatch.Symlink, Target: "x"}}, []files{{plain}}, "0644 root"},
		"over a hard link":          {files{other, {Path: "a", Kind: dispatch.Hardlink, Target: "b"}}, []files{{plain}}, "0600 1234"},
		"over a link with metadata": {files{{Path: "a", Kind: dispatch.Symlink, Target: "x"}, {Path: "a", Kind: dispatch.Metadata, Expect: fs.ModeSymlink, Owner: "1234"}}, []files{{public}}, "0644 root"},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, "")
			r.put("a=old")
			r.check(os.Chmod(r.path("a"), 0o755))
			plan := r.apply(r.signed(r.deferring(c.main, c.steps...)))
			r.want("a", "late")
			mode, uid, _ := r.stat("a")
			last := plan.Files[len(plan.Files)-1]
			owner := map[uint32]string{0: "root", 1234: "1234"}[uid]
			if got := fmt.Sprintf("%04o %s", mode, owner); got != c.want || last.Mode+" "+last.Owner != c.want || !last.Deferred {
				t.Errorf("got %s, want %s, and the plan has %+v", got, c.want, last)
			}
		})
	}
}

func TestMetadataDoesNotHideADeferredFile(t *testing.T) {
	r := newRig(t, "")
	meta := dispatch.File{Path: "a", Kind: dispatch.Metadata, Mode: 0o600, HasMode: true}
	late := dispatch.File{Path: "a", Mode: fs.ModeSetuid | 0o755, HasMode: true, Override: true}
	r.refuses(r.signed(file("a", ""), r.deferring(files{meta}, files{late})), "files.setuid")
}
