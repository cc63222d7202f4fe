package display

import (
	"strings"
	"testing"

	"github.com/textaragent/textar-agent/dispatch"
)

func render(plan *dispatch.Plan, terminal bool) string {
	var out strings.Builder
	p := NewPrinter(&out)
	p.countUnchanged = terminal
	p.plan(plan)
	p.Flush()
	return out.String()
}

func file(entry, path string, op dispatch.Op) dispatch.PlannedFile {
	return dispatch.PlannedFile{Entry: entry, Path: path, Op: op, Type: "file", Mode: "0644", Owner: "root", Group: "root", Size: 5, Phase: dispatch.Files}
}

func TestPlan(t *testing.T) {
	key, resolver, lan := file("etc/key", "etc/key", dispatch.Update), file("config", "etc/resolv.conf", dispatch.Replace), file("net", "etc/lan", dispatch.Create)
	key.Mode, key.Was = "0600", &dispatch.PathState{Type: "file", Mode: "0644", Owner: "app", Group: "app"}
	resolver.Was = &dispatch.PathState{Type: "symlink", Mode: "0777", Owner: "root", Group: "root", Target: "../run/systemd/resolve/stub-resolv.conf"}
	lan.Phase, lan.Step = dispatch.Network, "files"
	step := func(entry string, phase dispatch.Phase, frequency dispatch.Frequency, summary string) dispatch.Step {
		return dispatch.Step{Entry: entry, ID: "files", Phase: phase, Frequency: frequency, Summary: summary, Status: dispatch.Pending}
	}
	plan := &dispatch.Plan{
		Verdict: dispatch.Verdict{Bundle: "b", Signers: []string{"ops"}}, Root: "/",
		Files: []dispatch.PlannedFile{lan, key, resolver, file("site.tar", "srv/a", dispatch.Unchanged), file("site.tar", "srv/b", dispatch.Unchanged)},
		Steps: []dispatch.Step{
			step("net", dispatch.Network, dispatch.PerInstance, "set up lan"),
			step("hook", dispatch.Early, dispatch.PerBoot, "run the boothook"),
			step("config", dispatch.Late, dispatch.PerInstance, "install "+strings.Repeat("package, ", 8)+"nginx"),
			step("config", dispatch.Final, dispatch.PerOnce, "reboot"),
		},
	}
	plan.Steps[1].Script = "#!/bin/sh\n\necho \x1b[2J\n"
	const want = `Bundle     b
Signed by  ops
Root       /

Network stage
  net
    files      set up lan
    create     0644  etc/lan (5 B)

Early stage
  hook
    each boot  run the boothook
      | #!/bin/sh
      |
      | echo \x1b[2J

Files stage
  plain entries
    update     0600  root:root  etc/key (was 0644, app:app) (5 B)
  config
    replace    0644  etc/resolv.conf
                     (was a link to ../run/systemd/resolve/stub-resolv.conf)
                     (5 B)
  site.tar
    unchanged  2 paths

Late stage
  config
    once       install package, package, package, package, package, package,
               package, package, nginx

Final stage
  config
    once ever  reboot

Dry run: 1 path to create, 1 to replace, 1 to update, 2 unchanged; 4 actions to
         run. Nothing was changed.
`
	if got := render(plan, true); got != want {
		t.Errorf("got\n%s\nwant\n%s", got, want)
	}
	if got := render(plan, false); !strings.Contains(got, "    unchanged  0644  srv/b (5 B)\n") {
		t.Errorf("a pipe does not get every path:\n%s", got)
	}
}

func TestPathsFitAndStayWhole(t *testing.T) {
	for n := 1; n <= defaultWidth-len(detailIndent)-2; n++ {
		path := "a " + strings.Repeat("é", n)
		got := render(&dispatch.Plan{Files: []dispatch.PlannedFile{file("e", path, dispatch.Create)}}, false)
		for line := range strings.SplitSeq(got, "\n") {
			if textWidth(line) > defaultWidth || !strings.Contains(got, path) {
				t.Fatalf("with a path of %d characters:\n%s", n+2, got)
			}
		}
	}
}
