package cloudconfig

import (
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/internal/host/sshd"
	"github.com/textaragent/textar-agent/internal/provision"
)

func sshdModule() module {
	hostKeys := keys{}
	for _, part := range []string{"_private", "_public", "_certificate"} {
		hostKeys["dsa"+part] = unsupported("OpenSSH has dropped DSA, so remove it")
		for kind := range strings.FieldsSeq(hostKeyTypes) {
			hostKeys[kind+part] = aText
		}
	}
	unprinted := ignored("is ignored; keys and their fingerprints are never printed or published")
	return module{keys{
		"ssh_pwauth": either(aBool, oneOf("unchanged")), "disable_root": aBool, "allow_public_ssh_keys": aBool,
		"ssh_keys": object(hostKeys), "ssh_deletekeys": aBool, "ssh_genkeytypes": listOf(oneOf("ecdsa", "ed25519", "rsa", "dsa")),
		"ssh": object(keys{
			"emit_keys_to_console": unprinted,
			// These are from Ubuntu's installer, and often copied along.
			"install_server":  ignored("is ignored, as cloud-init ignores it; list openssh-server under packages"),
			"authorized_keys": ignored("is ignored, as cloud-init ignores it; the key is ssh_authorized_keys, at the top level"),
			"allow_pw":        aBool,
		}),
		"ssh_publish_hostkeys": unprinted, "ssh_quiet_keygen": unprinted, "no_ssh_fingerprints": unprinted, "authkey_hash": unprinted,
		"ssh_fp_console_blacklist": unprinted, "ssh_key_console_blacklist": unprinted,
	}, dispatch.Files, readSSHServer}
}

// sshServer is what the keys that configure sshd come to.
type sshServer struct {
	// Each of these is absent if sshd's setting is to stay as it is.
	passwords, root             value
	allowPasswords, disableRoot bool
	hostKeys                    hostKeys
	// noPlatformKeys says that allow_public_ssh_keys is false.
	noPlatformKeys bool
}

func readSSHServer(doc fields) config {
	s := sshServer{root: doc.get("disable_root"), hostKeys: readHostKeys(doc)}
	// With disable_root_opts, it is the options on root's keys that restrict it.
	s.disableRoot = s.root.Bool(false) && !restrictsRootKeys(doc)
	s.passwords = doc.get("ssh_pwauth").where(func(v value) bool { return !v.Is("unchanged") })
	s.allowPasswords = s.passwords.Bool(false)
	s.noPlatformKeys = !doc.get("allow_public_ssh_keys").Bool(true)
	const misplaced = "is a key of Ubuntu's installer, which cloud-init ignores; the key is ssh_pwauth, at the top level"
	if v := doc.get("ssh").fields().get("allow_pw"); !v.Bool(true) && !s.passwords.IsFalse() {
		v.Fail(misplaced)
	} else if v.Given() {
		v.warn(misplaced)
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
		p.afterwards(func(p *planner) {
			p.setSSHD(s.passwords, "PasswordAuthentication", setting)
			p.setPrompts(s.passwords, s.allowPasswords)
		})
		at, changes = s.passwords, append(changes, "pwauth "+setting)
	}
	if s.disableRoot {
		p.afterwards(func(p *planner) { p.setSSHD(s.root, "PermitRootLogin", "no") })
		at, changes = s.root, append(changes, "no root")
	} else if s.root.Given() {
		p.afterwards(func(p *planner) { p.unsetSSHD(s.root, "PermitRootLogin no") })
		at, changes = s.root, append(changes, "root")
	}
	if v, decides := s.hostKeys.plan(p); len(decides) > 0 {
		at, changes = v, append(changes, decides...)
	}
	p.claims.SSHKeys = s.noPlatformKeys
	if len(changes) > 0 && p.root.Live {
		p.reloadSSHD(at, changes)
	}
}

// setPrompts deals with keyboard-interactive, by which PAM asks for the password
// even when PasswordAuthentication is off.
func (p *planner) setPrompts(v value, allowPasswords bool) {
	config := p.root.SSHD()
	global := config.Global()
	on := func(d sshd.Directive) bool {
		return d.Is("yes") && (strings.EqualFold(d.Key, sshd.KbdInteractive) || strings.EqualFold(d.Key, sshd.ChallengeResponse))
	}
	ours := slices.ContainsFunc(global, func(d sshd.Directive) bool {
		return d.Above == sshdMark && strings.EqualFold(d.Key, sshd.KbdInteractive)
	})
	// Where the prompt comes only after a key, it is a second factor, and turning it off would lock everyone out.
	alone := slices.ContainsFunc(global.Methods(), func(way []string) bool {
		return slices.Contains(way, "keyboard-interactive") && !slices.Contains(way, "publickey")
	})
	prompts := ours || global.PromptsThroughPAM() || global.UsesPAM() && slices.ContainsFunc(config.Directives, on)
	for _, key := range []string{sshd.KbdInteractive, sshd.ChallengeResponse} {
		switch {
		case allowPasswords || !alone:
			p.unsetSSHD(v, key+" no")
		case prompts || !config.Found:
			p.setSSHD(v, key, "no")
		}
	}
}

// reloadSSHD has a running sshd read its files again. At boot this comes before
// sshd starts, and so runs nothing.
func (p *planner) reloadSSHD(at value, changes []string) {
	if !p.root.BootedWithSystemd() {
		p.warn(at, "the system does not run systemd, so reload sshd yourself if it is running")
		return
	}
	p.act(at, dispatch.Action{
		ID: "sshd", Input: provision.Input(changes...), Summary: "reload sshd, if it is running",
		Run: provision.WithTools(func(t provision.Tools) error {
			verb := "reload-or-restart"
			if sshd.SocketEnabled(t.Root()) {
				verb = "restart" // an sshd that was handed its socket may not survive a reload
			}
			for _, unit := range []string{"ssh.service", "sshd.service"} {
				if sshd.Running(t.Root(), unit) {
					// sshd is ordered after the agent, so the job would otherwise wait for this very step.
					return t.Run("systemctl", "--job-mode=ignore-dependencies", verb, unit)
				}
			}
			return nil
		}),
	})
}
