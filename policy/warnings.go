package policy

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
)

// Warnings describes the settings that are valid, but that probably allow more,
// or do less, than their author meant. It also looks at the files that the policy
// names, as they are on this machine. The wording may change.
func (p *Policy) Warnings() []string {
	var warnings []string
	if p.Signatures.Require == RequireNone {
		warnings = append(warnings, "signatures.require is none, so any bundle is accepted")
	}
	if p.Platform.SSHKeys && p.Handlers.DefaultUser == "" {
		warnings = append(warnings, "platform.ssh_keys has no effect, since no account is named to get the keys; set handlers.default_user")
	}
	if p.Boot.ApplyUpdates && p.Signatures.NotBefore.IsZero() {
		warnings = append(warnings, "boot.updates is apply, and nothing guards against an old undated bundle replacing a new one; "+
			"pack with --date now, and set signatures.not_before, which refuses undated bundles")
	}
	checkGlobs := func(setting string, globs []string) {
		for _, glob := range globs {
			if surprise := overreach(glob); surprise != "" {
				warnings = append(warnings, fmt.Sprintf("%s: %q %s", setting, glob, surprise))
			}
		}
	}
	checkGlobs("files.allow", p.Files.Allow)
	for _, k := range p.Keys {
		checkGlobs("the paths of key "+k.Name, k.Paths)
		if way := p.wayToRoot(k); way != "" {
			warnings = append(warnings, fmt.Sprintf("key %s is limited, but is in effect root, since it may sign %s; narrow it, or guard it like an unlimited key", k.Name, way))
		}
	}
	return append(warnings, p.fileWarnings()...)
}

// wayToRoot names something that a limited key may sign and that root would run or
// trust, or returns "". It knows the common ways, and no list could hold them all.
func (p *Policy) wayToRoot(k Key) string {
	if !slices.ContainsFunc(k.Public, p.Limited) {
		return ""
	}
	for _, t := range []string{
		"text/cloud-config", "text/x-shellscript", "text/x-shellscript-per-boot", "text/x-shellscript-per-instance",
		"text/x-shellscript-per-once", "text/cloud-boothook", "application/x-systemd-unit",
	} {
		if matchAnyType(k.Types, t) && p.CheckType(t) == nil {
			return "the type " + t
		}
	}
	for place := range strings.FieldsSeq(rootTrusts) {
		// A glob may match the usual names in a directory, or have names of its own there.
		names := []string{place}
		if strings.HasSuffix(place, "/") {
			names = append([]string{place + "a", place + "a.conf", place + "a.service"}, spelledUnder(place, k.Paths)...)
		}
		if slices.ContainsFunc(names, func(name string) bool { return matchAnyPath(k.Paths, name) && p.CheckPath(name) == nil }) {
			return "paths in " + strings.TrimSuffix(place, "/")
		}
	}
	return ""
}

// rootTrusts lists files, and directories with a slash, whose content root runs or trusts.
const rootTrusts = `etc/cron.d/ etc/cron.hourly/ etc/cron.daily/ etc/cron.weekly/ etc/cron.monthly/ etc/crontab var/spool/cron/
	etc/systemd/system/ usr/lib/systemd/system/ lib/systemd/system/ etc/init.d/ etc/rc.local etc/tmpfiles.d/ etc/udev/rules.d/ etc/modprobe.d/
	etc/sudoers etc/sudoers.d/ etc/passwd etc/shadow etc/group etc/pam.d/ etc/ssh/sshd_config etc/ssh/sshd_config.d/ root/.ssh/
	etc/profile etc/profile.d/ root/.bashrc root/.profile etc/ld.so.preload etc/ld.so.conf.d/ etc/apt/apt.conf.d/ etc/logrotate.d/
	usr/bin/ usr/sbin/ usr/local/bin/ usr/local/sbin/ bin/ sbin/`

// spelledUnder returns the spellings of globs that start with a directory.
func spelledUnder(dir string, globs []string) (found []string) {
	for _, glob := range globs {
		for spelling := range spellings(glob) {
			if strings.HasPrefix(spelling, dir) {
				found = append(found, spelling)
			}
		}
	}
	return found
}

// fileWarnings finds the policy's files that are missing, or open to every user.
func (p *Policy) fileWarnings() (warnings []string) {
	needed := slices.Clone(p.Decrypt)
	for _, source := range p.KeySources {
		if len(source.Command) > 0 {
			needed = append(needed, source.Command[0])
		}
	}
	for _, file := range needed {
		if _, err := os.Stat(file); errors.Is(err, fs.ErrNotExist) {
			warnings = append(warnings, fmt.Sprintf("decrypt: %s is not on this machine, so it opens no bundle here", file))
		}
	}
	if runtime.GOOS == "windows" { // modes mean nothing there
		return warnings
	}
	for _, file := range p.Decrypt {
		if info, err := os.Stat(file); err == nil && info.Mode()&0o004 != 0 {
			warnings = append(warnings, fmt.Sprintf("decrypt: every user may read the secret key %s; give it mode 0600", file))
		}
	}
	var open []string
	for _, file := range p.OwnFiles() {
		target, _ := filepath.EvalSymlinks(file)
		open = slices.Concat(open, worldWritable(file), worldWritable(target))
	}
	slices.Sort(open)
	for _, file := range slices.Compact(open) {
		warnings = append(warnings, fmt.Sprintf("every user may write %s, and so change the policy or its keys; run chmod o-w on it", file))
	}
	return warnings
}

// worldWritable returns those of a file and the directories above it that every user may change.
func worldWritable(file string) (open []string) {
	protected := false
	for name, last := file, ""; name != last; name, last = filepath.Dir(name), name {
		info, err := os.Stat(name)
		// The sticky bit, as on /tmp, keeps users from replacing a name that exists.
		if err == nil && info.Mode()&0o002 != 0 && (!protected || info.Mode()&fs.ModeSticky == 0) {
			open = append(open, name)
		}
		protected = err == nil
	}
	return open
}

// overreach says how a glob matches more than it seems to, or returns "".
func overreach(glob string) string {
	for spelling := range spellings(glob) {
		if hasUnescaped(spelling, "[!", "[^") {
			return "has a negated set, which matches a slash too, and so reaches into other directories; list the characters that you mean"
		}
		stem := spelling
		for strings.HasSuffix(stem, beneath) {
			stem = strings.TrimSuffix(stem, beneath)
		}
		last := stem[strings.LastIndex(stem, "/")+1:]
		if stem == spelling || last == everyPath || !hasUnescaped(last, "*", "?", "[") {
			continue
		}
		example := ""
		sensitive := []string{"etc/shadow", "etc/passwd", "etc/sudoers", "etc/crontab"}
		if i := slices.IndexFunc(sensitive, func(file string) bool { return matchPath(stem, file) }); i >= 0 {
			example = ", such as " + sensitive[i]
		}
		return fmt.Sprintf("also matches the files that %q matches%s; for only what lies beneath such directories, write %q", stem, example, stem+"/**/*")
	}
	return ""
}

// hasUnescaped reports whether glob holds one of the marks with no backslash before it.
func hasUnescaped(glob string, marks ...string) bool {
	for i := 0; i < len(glob); i++ {
		if glob[i] == '\\' {
			i++
			continue
		}
		if slices.ContainsFunc(marks, func(mark string) bool { return strings.HasPrefix(glob[i:], mark) }) {
			return true
		}
	}
	return false
}
