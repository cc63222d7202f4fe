//go:build linux

package dispatch

import (
	"cmp"
	"errors"
	"io/fs"
	"maps"
	"path"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/textaragent/textar-agent/internal/files/layout"
	"github.com/textaragent/textar-agent/internal/files/rootfs"
	"github.com/textaragent/textar-agent/internal/host/login"
)

// planLogins works out who will be able to log in, if the bundle has a say in
// that. final holds the files of every pending transaction.
func (p *planner) planLogins(final *layout.Layout) {
	concerned := slices.ContainsFunc(p.plan.Files, func(f PlannedFile) bool { return login.Concerns(f.Path) }) ||
		slices.ContainsFunc(p.steps, func(s *step) bool { return s.Forecast != nil })
	concerned = concerned || p.writesLoginFiles(final)
	if !concerned || len(p.found.problems) > 0 || !p.schedule.writesFiles() && !slices.ContainsFunc(p.steps, func(s *step) bool { return s.job() != nil }) {
		return
	}
	installs := slices.ContainsFunc(p.steps, func(s *step) bool { return s.pending() && s.Installs })
	root := p.futureRoot(final)
	report := login.Survey(root, time.Now(), installs)
	if report == nil {
		return
	}

	logins := &Logins{Accounts: []Login{}, Caveats: append([]string{}, report.Caveats...)}
	var bySSH, byConsole bool
	for _, a := range report.Accounts {
		logins.Accounts = append(logins.Accounts, Login{
			User: a.User, SSH: append([]string{}, a.SSH...), Keys: a.Keys, Imports: a.Imports, Console: a.Console,
			Sudo: string(a.Sudo), Doas: string(a.Doas), Notes: a.Notes,
		})
		bySSH, byConsole = bySSH || a.SSH != nil, byConsole || a.Console
	}
	unless := ""
	if slices.ContainsFunc(p.steps, func(s *step) bool { return s.pending() && s.Command != nil }) {
		logins.Caveats = append(logins.Caveats, "the bundle's commands may change this")
		unless = ", unless one of the bundle's commands sees to it"
	}
	if p.agent.Policy.Platform.SSHKeys && p.agent.Boot == nil && !p.plan.Claims.SSHKeys {
		logins.Caveats = append(logins.Caveats, "at boot, the default user also gets the platform's SSH keys")
		unless = ", unless the platform brings a key"
	}
	if slices.ContainsFunc(mounts(p.steps), func(dir string) bool { return dir == "home" || dir == "root" || path.Dir(dir) == "home" }) {
		logins.Caveats = append(logins.Caveats, "keys that a newly mounted home already holds are not counted")
		unless = ", unless a mounted home holds a key"
	}
	if root.unread {
		logins.Caveats = append(logins.Caveats, "keys behind a user's link to a place that is not theirs are not counted")
		unless = ", unless a user's link leads to a key"
	}
	for _, name := range root.unknownLoginFiles() {
		logins.Caveats = append(logins.Caveats, "only the run can tell what /"+name+" will hold, and who may read it")
		unless = ", unless a file that the run writes changes that"
	}
	p.plan.Logins = logins

	switch {
	case report.Fault != "":
		p.found.warn(0, "", "nobody will be able to log in over SSH, since sshd will not start: "+report.Fault)
	case bySSH || report.Partial:
	case !byConsole:
		p.found.warn(0, "", "nobody will be able to log in"+unless+"; give a user an SSH key or a password")
	case report.HasSSHD:
		p.found.warn(0, "", "nobody will be able to log in over SSH"+unless+"; give a user an SSH key")
	}
}

// writesLoginFiles reports whether a file or an action writes a path that this root's logins depend on.
func (p *planner) writesLoginFiles(final *layout.Layout) bool {
	root := p.futureRoot(final)
	written := slices.AppendSeq(slices.Collect(maps.Keys(root.planned)), maps.Keys(root.unknown))
	return len(written) > 0 && slices.ContainsFunc(written, login.ConcernsIn(root))
}

// A futureRoot is the root as the pending steps are expected to leave it.
type futureRoot struct {
	*layout.Layout
	now       fs.FS
	planned   map[string]*PlannedFile
	forecasts forecasts
	// unknown holds the paths that an action makes with no forecast of their content.
	unknown map[string]bool
	// unread says that a file lay behind a user's link, which sshd follows and the agent does not.
	unread bool
}

func (p *planner) futureRoot(final *layout.Layout) *futureRoot {
	r := &futureRoot{Layout: final, now: p.target.root.FS(), planned: map[string]*PlannedFile{}, forecasts: forecasts{}, unknown: map[string]bool{}}
	for i, f := range p.plan.Files {
		r.planned[f.Path], r.planned[cmp.Or(f.RealPath, f.Path)] = &p.plan.Files[i], &p.plan.Files[i]
	}
	for _, s := range pendingSteps(p.steps) {
		r.forecasts.add(s.Forecast)
		for _, name := range s.Creates {
			if !slices.ContainsFunc(s.Forecast, func(f File) bool { return f.Path == name }) {
				r.unknown[name] = true
			}
		}
		for _, f := range s.files {
			if f.Edit == nil && f.Kind != rootfs.Metadata {
				// It replaces what an action has made of the file.
				delete(r.forecasts, f.Path)
				delete(r.unknown, f.Path)
			}
		}
	}
	return r
}

func (r *futureRoot) ReadFile(name string) ([]byte, error) {
	data, err := r.Layout.ReadFile(name)
	r.unread = r.unread || errors.Is(err, rootfs.ErrPlanted)
	return r.forecasts.apply(name, data), err
}

func (r *futureRoot) Unknown(name string) bool { return r.unknown[name] }

func (r *futureRoot) unknownLoginFiles() []string {
	concerns := login.ConcernsIn(r)
	return slices.DeleteFunc(slices.Sorted(maps.Keys(r.unknown)), func(name string) bool { return !concerns(name) || strings.HasPrefix(name, "etc/ssh/ssh_host_") })
}

func (r *futureRoot) Glob(pattern string) []string {
	names, _ := fs.Glob(r.now, pattern)
	for _, name := range slices.AppendSeq(slices.Collect(maps.Keys(r.planned)), maps.Keys(r.forecasts)) {
		if ok, _ := path.Match(pattern, name); ok {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return slices.DeleteFunc(slices.Compact(names), func(name string) bool { return r.planned[name] != nil && r.planned[name].Op == Remove })
}

func (r *futureRoot) Stat(name string) (mode fs.FileMode, owner, group string, ok bool) {
	f := r.planned[name]
	switch {
	case f == nil:
		return r.Attributes(name)
	case f.Op == Remove || f.Type == "symlink":
		return 0, "", "", false
	}
	bits, _ := strconv.ParseUint(f.Mode, 8, 12)
	return fs.FileMode(bits) & fs.ModePerm, f.Owner, f.Group, true
}
