//go:build linux

package dispatch

import (
	"context"
	"fmt"
	"io/fs"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/internal/files/layout"
	"github.com/textaragent/textar-agent/internal/host/sshd"
)

// followSSHPort deals with a bundle that sets sshd's port in a root where
// ssh.socket listens on its behalf. Ubuntu derives the socket's ports from
// sshd_config with a generator, which has run already. Debian ignores the setting.
func (p *planner) followSSHPort(r *router) {
	root := p.target.root.FS()
	isSSH := func(f *layout.File) bool { return strings.HasPrefix(f.Path, sshd.MainFile) }
	if !slices.ContainsFunc(r.soFar.files, isSSH) {
		return
	}
	if !sshd.SocketEnabled(root) {
		return
	}
	r.request.soFar = &r.soFar
	files := sshdFiles{&r.request}
	var from *origin
	var listens []byte
	for _, d := range sshd.Read(files).Directives {
		if d.Key != "port" && d.Key != "listenaddress" {
			continue
		}
		listens = fmt.Appendln(listens, d.Key, d.Args)
		i := slices.IndexFunc(r.soFar.files, func(f *layout.File) bool { return f.Path == d.File })
		if i >= 0 && !d.Is("22") {
			from = originOf(r.soFar.files[i])
		}
	}
	if from == nil {
		return
	}
	if !p.main.Executable("usr/lib/systemd/system-generators/sshd-socket-generator") && files.Glob("etc/systemd/system/ssh.socket.d/*.conf") == nil {
		p.found.warnOf(from, "sshd's Port and ListenAddress have no effect, as ssh.socket listens for it; set ListenStream in a drop-in of ssh.socket too")
		return
	}
	if p.target.root.Live() {
		r.actions = append(r.actions, entryAction{origin: from, Action: Action{
			Frequency: PerInstance, ID: "ssh.socket", Input: listens, Phase: Files, Summary: "restart ssh.socket on its new port, if it is listening", Run: restartSSHSocket,
		}})
	}
}

func restartSSHSocket(ctx context.Context, r *Runner) error {
	systemctl := func(args ...string) error {
		return r.Exec(ctx, Command{Args: append([]string{"systemctl"}, args...), Place: InRoot})
	}
	if systemctl("is-active", "--quiet", "ssh.socket") != nil {
		return ctx.Err()
	}
	commands := [][]string{{"daemon-reload"}}
	// A running sshd holds the old socket. Its sessions outlive it, and the next
	// connection starts it again.
	if sshd.Running(r.Root(), "ssh.service") {
		commands = append(commands, []string{"stop", "ssh.service"})
	}
	for _, args := range append(commands, []string{"restart", "ssh.socket"}) {
		if err := systemctl(args...); err != nil {
			return err
		}
	}
	return nil
}

// sshdFiles shows the root with the main transaction's files.
type sshdFiles struct{ *Request }

func (f sshdFiles) Glob(pattern string) []string {
	names, _ := fs.Glob(f.Root, pattern)
	return slices.Compact(slices.Sorted(slices.Values(append(names, f.Planned(pattern)...))))
}
