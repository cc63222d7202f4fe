package access

import (
	"slices"
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/document"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/module"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/shape"
	"github.com/textaragent/textar-agent/internal/host/sshd"
	"github.com/textaragent/textar-agent/internal/provision"
)

// SSHD returns the module for sshd's settings and host keys.
func SSHD() module.Module {
	hostKeys := shape.Keys{}
	for _, part := range []string{"_private", "_public", "_certificate"} {
		hostKeys["dsa"+part] = shape.Unsupported("OpenSSH has dropped DSA, so remove it")
		for kind := range strings.FieldsSeq(hostKeyTypes) {
			hostKeys[kind+part] = shape.Text
		}
	}
	unprinted := shape.Ignored("is ignored; keys and their fingerprints are never printed or published")
	return module.New(shape.Keys{
		"ssh_pwauth": shape.Either(shape.Bool, shape.OneOf("unchanged")), "disable_root": shape.Bool, "allow_public_ssh_keys": shape.Bool,
		"ssh_keys": shape.Object(hostKeys), "ssh_deletekeys": shape.Bool, "ssh_genkeytypes": shape.ListOf(shape.OneOf("ecdsa", "ed25519", "rsa", "dsa")),
		"ssh": shape.Object(shape.Keys{
			"emit_keys_to_console": unprinted,
			// These are from Ubuntu's installer, and often copied along.
			"install_server":  shape.Ignored("is ignored, as cloud-init ignores it; list openssh-server under packages"),
			"authorized_keys": shape.Ignored("is ignored, as cloud-init ignores it; the key is ssh_authorized_keys, at the top level"),
			"allow_pw":        shape.Bool,
		}),
		"ssh_publish_hostkeys": unprinted, "ssh_quiet_keygen": unprinted, "no_ssh_fingerprints": unprinted, "authkey_hash": unprinted,
		"ssh_fp_console_blacklist": unprinted, "ssh_key_console_blacklist": unprinted,
	}, dispatch.Files, readSSHServer)
}

// sshServer is what the keys that configure sshd come to.
type sshServer struct {
	// Each of these is absent if sshd's setting is to stay as it is.
	passwords, root             document.Value
	allowPasswords, disableRoot bool
	hostKeys                    hostKeys
	// noPlatformKeys says that allow_public_ssh_keys is false.
	noPlatformKeys bool
}

func readSSHServer(doc document.Fields) module.Config {
	s := sshServer{root: doc.Get("disable_root"), hostKeys: readHostKeys(doc)}
	// With disable_root_opts, it is the options on root's keys that restrict it.
	s.disableRoot = s.root.Bool(false) && !restrictsRootKeys(doc)
	s.passwords = doc.Get("ssh_pwauth").Where(func(v document.Value) bool { return !v.Is("unchanged") })
	s.allowPasswords = s.passwords.Bool(false)
	s.noPlatformKeys = !doc.Get("allow_public_ssh_keys").Bool(true)
	const misplaced = "is a key of Ubuntu's installer, which cloud-init ignores; the key is ssh_pwauth, at the top level"
	if v := doc.Get("ssh").Fields().Get("allow_pw"); !v.Bool(true) && !s.passwords.IsFalse() {
		v.Fail(misplaced)
	} else if v.Given() {
		v.Warn(misplaced)
	}
	return s
}

func (s sshServer) Plan(p *module.Plan) {
	var at document.Value
	var changes []string
	if s.passwords.Given() {
		setting := "no"
		if s.allowPasswords {
			setting = "yes"
		}
		p.Afterwards(func(p *module.Plan) {
			setSSHD(p, s.passwords, "PasswordAuthentication", setting)
			setPrompts(p, s.passwords, s.allowPasswords)
		})
		at, changes = s.passwords, append(changes, "pwauth "+setting)
	}
	if s.disableRoot {
		p.Afterwards(func(p *module.Plan) { setSSHD(p, s.root, "PermitRootLogin", "no") })
		at, changes = s.root, append(changes, "no root")
	} else if s.root.Given() {
		p.Afterwards(func(p *module.Plan) { unsetSSHD(p, s.root, "PermitRootLogin no") })
		at, changes = s.root, append(changes, "root")
	}
	if v, decides := s.hostKeys.plan(p); len(decides) > 0 {
		at, changes = v, append(changes, decides...)
	}
	p.Claims.SSHKeys = s.noPlatformKeys
	if len(changes) > 0 && p.Root.Live {
		reloadSSHD(p, at, changes)
	}
}

// setPrompts deals with keyboard-interactive, by which PAM asks for the password
// even when PasswordAuthentication is off.
func setPrompts(p *module.Plan, v document.Value, allowPasswords bool) {
	config := p.Root.SSHD()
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
			unsetSSHD(p, v, key+" no")
		case prompts || !config.Found:
			setSSHD(p, v, key, "no")
		}
	}
}

// reloadSSHD has a running sshd read its files again. At boot this comes before
// sshd starts, and so runs nothing.
func reloadSSHD(p *module.Plan, at document.Value, changes []string) {
	if !p.Root.BootedWithSystemd() {
		p.Warn(at, "the system does not run systemd, so reload sshd yourself if it is running")
		return
	}
	p.Act(at, dispatch.Action{
		ID: "sshd", Input: provision.Input(changes...), Summary: "reload sshd, if it is running",
		Run: provision.WithTools(provision.ReloadSSHD),
	})
}
