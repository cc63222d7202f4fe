// Package sshsocket deals with a bundle that sets sshd's port in a root where
// ssh.socket listens on its behalf. Ubuntu derives the socket's ports from
// sshd_config with a generator, which has run already. Debian ignores the setting.
package sshsocket

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/host/sshd"
	"github.com/textaragent/textar-agent/internal/provision"
)

// Register has r watch sshd's configuration.
func Register(r *dispatch.Registry) {
	r.Watch("ssh.socket", func(name string) bool { return strings.HasPrefix(name, sshd.MainFile) }, dispatch.HandlerFunc(plan))
}

func plan(_ context.Context, req *dispatch.Request) (effects dispatch.Effects, _ error) {
	if !sshd.SocketEnabled(req.Root) {
		return effects, nil
	}
	files := sshd.PlannedFiles(req.Root, req)
	from := -1 // the part that sets the port
	var listens []byte
	for _, d := range sshd.Read(files).Directives {
		if d.Key != "port" && d.Key != "listenaddress" {
			continue
		}
		listens = fmt.Appendln(listens, d.Key, d.Args)
		i := slices.IndexFunc(req.Parts, func(part *dispatch.Request) bool { return part.Watched.Path == d.File })
		if i >= 0 && !d.Is("22") {
			from = i
		}
	}
	_, generated := req.LookPath("/usr/lib/systemd/system-generators/sshd-socket-generator")
	switch {
	case from < 0:
	case !generated && files.Glob("etc/systemd/system/ssh.socket.d/*.conf") == nil:
		req.Parts[from].Warn(dispatch.Position{}, "sshd's Port and ListenAddress have no effect, as ssh.socket listens for it; set ListenStream in a drop-in of ssh.socket too")
	case req.Live:
		effects.Actions = []dispatch.Action{{
			ID: "ssh.socket", Input: listens, Part: from, Phase: dispatch.Files,
			Summary: "restart ssh.socket on its new port, if it is listening", Run: provision.WithTools(Restart),
		}}
	}
	return effects, nil
}

// Restart has ssh.socket listen where sshd's settings now say, if it is listening.
func Restart(t provision.Tools) error {
	if t.Run("systemctl", "is-active", "--quiet", "ssh.socket") != nil {
		return t.Ctx.Err()
	}
	commands := [][]string{{"systemctl", "daemon-reload"}}
	// A running sshd holds the old socket. Its sessions outlive it, and the next
	// connection starts it again.
	if sshd.Running(t.Root(), "ssh.service") {
		commands = append(commands, []string{"systemctl", "stop", "ssh.service"})
	}
	return t.RunAll(append(commands, []string{"systemctl", "restart", "ssh.socket"})...)
}
