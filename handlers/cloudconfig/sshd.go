package cloudconfig

import (
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
)

func sshdModule() module {
	hostKeys := keys{}
	for _, part := range []string{"_private", "_public", "_certificate"} {
		hostKeys["dsa"+part] = unsupported("OpenSSH has dropped DSA, so remove it")
		for kind := range strings.FieldsSeq(hostKeyTypes) {
			hostKeys[kind+part] = aText
		}
	}
	return module{keys{
		"ssh_pwauth": either(aBool, oneOf("unchanged")), "disable_root": aBool,
		"ssh_keys": object(hostKeys), "ssh_deletekeys": aBool, "ssh_genkeytypes": listOf(oneOf("ecdsa", "ed25519", "rsa", "dsa")),
	}, dispatch.Late, readSSHServer}
}

// sshServer is what the keys that configure sshd come to.
type sshServer struct {
	// Each of these is absent if sshd's setting is to stay as it is.
	passwords, root             value
	allowPasswords, disableRoot bool
	hostKeys                    hostKeys
}

func readSSHServer(doc fields) config {
	s := sshServer{root: doc.get("disable_root"), disableRoot: doc.get("disable_root").Bool(false), hostKeys: readHostKeys(doc)}
	if v := doc.get("ssh_pwauth"); !v.Is("unchanged") {
		s.passwords, s.allowPasswords = v, v.Bool(false)
	}
	return s
}

func (s sshServer) plan(p *planner) {
	var at value
	var changes []string
	if s.passwords.Given() {
		setting := "no"
		if s.allowPasswords {
			setting = "yes"
		}
		p.setSSHD(s.passwords, "PasswordAuthentication", setting)
		at, changes = s.passwords, append(changes, "pwauth "+setting)
	}
	if s.disableRoot {
		p.setSSHD(s.root, "PermitRootLogin", "no")
		at, changes = s.root, append(changes, "no root")
	} else if s.root.Given() {
		p.unsetSSHD(s.root, "PermitRootLogin no")
		at, changes = s.root, append(changes, "root")
	}
	if v, decides := s.hostKeys.plan(p); len(decides) > 0 {
		at, changes = v, append(changes, decides...)
	}
	if len(changes) == 0 || !p.isLive {
		return
	}
	if !p.bootedWithSystemd() {
		p.warn(at, "the system does not run systemd, so reload sshd yourself if it is running")
		return
	}
	p.act(at, dispatch.Action{
		ID: "sshd", Input: input(changes...), Summary: "reload sshd, if it is running",
		Run: withTools(func(t tools) error {
			for _, unit := range []string{"ssh.service", "sshd.service"} {
				if t.run("systemctl", "is-active", "--quiet", unit) == nil {
					return t.run("systemctl", "reload-or-restart", unit)
				}
			}
			return t.ctx.Err()
		}),
	})
}
