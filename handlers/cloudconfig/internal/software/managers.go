package software

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"strings"
	"time"

	"github.com/textaragent/textar-agent/dispatch"
	"github.com/textaragent/textar-agent/handlers/cloudconfig/internal/module"
	"github.com/textaragent/textar-agent/internal/provision"
)

// A manager is how one package manager is driven without prompts.
type manager struct {
	program string
	family  provision.Family
	env     []string
	// options come before each of the commands below.
	options                  []string
	update, upgrade, install []string
	// strict makes update fail when a repository cannot be reached, which it would otherwise pass over.
	strict []string
	// pin joins a name and a version; downgrade lets that version be an older one.
	pin, downgrade string
	// busy is what it says when it gives up on a held lock. Even those that
	// wait do not for every lock.
	busy string
}

func managers() []*manager {
	words := strings.Fields
	const rpmBusy, rpmStrict = "transaction lock", "--setopt=*.skip_if_unavailable=0"
	return []*manager{{
		program: "apt-get", family: provision.Debian,
		env:     words("DEBIAN_FRONTEND=noninteractive APT_LISTCHANGES_FRONTEND=none APT_LISTBUGS_FRONTEND=none NEEDRESTART_SUSPEND=1 UCF_FORCE_CONFFOLD=1"),
		options: words("-q -y -o DPkg::Lock::Timeout=-1 -o Dpkg::Use-Pty=0 -o Dpkg::Options::=--force-confold"),
		update:  words("update"), upgrade: words("dist-upgrade"), install: words("install"), pin: "=", downgrade: "--allow-downgrades",
		strict: words("-o APT::Update::Error-Mode=any"), busy: "E: Could not get lock",
	}, {
		program: "dnf", family: provision.RedHat, options: words("-y"),
		update: words("makecache --refresh"), upgrade: words("upgrade"), install: words("install"), pin: "-", busy: rpmBusy,
		strict: words(rpmStrict),
	}, {
		program: "yum", family: provision.RedHat, options: words("-y"),
		update: words("makecache"), upgrade: words("update"), install: words("--setopt=skip_missing_names_on_install=0 install"),
		pin: "-", busy: rpmBusy, strict: words(rpmStrict),
	}, {
		program: "zypper", family: provision.SUSE, env: words("ZYPP_LOCK_TIMEOUT=-1"), options: words("--non-interactive"),
		update: words("refresh"), upgrade: words("update --auto-agree-with-licenses"), install: words("install --auto-agree-with-licenses"),
		pin: "=", downgrade: "--oldpackage", busy: rpmBusy,
	}, {
		program: "apk", family: provision.Alpine, options: words("--wait 86400"),
		update: words("update"), upgrade: words("upgrade"), install: words("add"), pin: "=",
	}, {
		program: "pacman", family: provision.Arch, options: words("--noconfirm"),
		update: words("-Sy"), upgrade: words("-Su"), install: words("-S --needed"), pin: "=", busy: "unable to lock database",
	}}
}

// findManager prefers the distribution's own, since others can be installed beside it.
func findManager(root *provision.Root) *manager {
	installed := slices.DeleteFunc(managers(), func(m *manager) bool { return !root.Has(m.program) })
	if len(installed) == 0 {
		return nil
	}
	own := slices.IndexFunc(installed, func(m *manager) bool { return m.family == root.Distro.Family })
	return installed[max(0, own)]
}

// uses reports whether the root's package manager is one of programs.
func uses(root *provision.Root, programs ...string) bool {
	m := findManager(root)
	return m != nil && slices.Contains(programs, m.program)
}

// CanInstall reports whether the root has a package manager.
func CanInstall(root *provision.Root) bool { return findManager(root) != nil }

// installArgs ends in one argument a package.
func (m *manager) installArgs(wanted []module.Package) []string {
	var names []string
	pinned := false
	for _, p := range wanted {
		if p.Version != "" {
			p.Name += m.pin + p.Version
		}
		pinned = pinned || strings.Contains(p.Name, "=")
		names = append(names, p.Name)
	}
	if pinned && m.downgrade != "" {
		return slices.Concat(m.install, []string{m.downgrade}, names)
	}
	return slices.Concat(m.install, names)
}

// refresh fetches the index of every repository. It tries for a while, since a
// new machine's network or mirror may need time.
func (m *manager) refresh(t provision.Tools, outside module.Services) error {
	for try := 1; ; try++ {
		err := m.run(t, slices.Concat(m.strict, m.update))
		if err == nil || t.Ctx.Err() != nil {
			return err
		}
		if try == module.NetworkTries {
			return fmt.Errorf("the package index could not be updated in %d tries; check the network and the sources: %w", try, err)
		}
		t.Logf("%v; trying again in %v", err, outside.Pause(try))
		if stopped := sleep(t.Ctx, outside.Pause(try)); stopped != nil {
			return errors.Join(err, stopped)
		}
	}
}

// change runs a command that installs packages, and so runs their scripts.
func (m *manager) change(t provision.Tools, live bool, args []string) (err error) {
	if !live {
		t.Env = []string{"SYSTEMD_OFFLINE=1", "TEXTAR_NO_DAEMONS=1"}
	}
	if m.family != provision.Debian {
		return m.run(t, args)
	}
	if !live {
		if err := t.Run("sh", "-c", forbidDaemons); err != nil {
			return err
		}
		defer func() {
			t := t
			t.Ctx = context.WithoutCancel(t.Ctx)
			err = errors.Join(err, t.Run("sh", "-c", allowDaemons))
		}()
	}
	// After a crash in the middle of dpkg, apt does nothing until this has run.
	if pending, _ := fs.ReadDir(t.Root(), "var/lib/dpkg/updates"); len(pending) > 0 {
		t := t
		t.Env = slices.Concat(t.Env, m.env)
		if err := t.Run("dpkg", "--force-confold", "--configure", "-a"); err != nil {
			t.Logf("dpkg could not finish its interrupted work; apt-get may")
		}
	}
	return m.run(t, args)
}

// Debian's packages start their daemons unless policy-rc.d forbids it. Ours
// does so only for our own commands, so it is harmless if a crash leaves it.
const (
	policyPaths   = "p=/usr/sbin/policy-rc.d; saved=$p.textar-saved\n"
	forbidDaemons = policyPaths + `set -e
mkdir -p /usr/sbin
if [ -e $p ] || [ -L $p ] && ! grep -qs TEXTAR_NO_DAEMONS $p; then mv -f $p $saved; fi
printf '%s\n' '#!/bin/sh' '[ -z "$TEXTAR_NO_DAEMONS" ] || exit 101' "[ ! -x $saved ] || exec $saved \"\$@\"" >$p.textar-new
chmod 755 $p.textar-new
mv -f $p.textar-new $p`
	allowDaemons = policyPaths + `if grep -qs TEXTAR_NO_DAEMONS $p; then
	if [ -e $saved ] || [ -L $saved ]; then mv -f $saved $p; else rm -f $p; fi
fi`
)

// zypper's statuses that are no failure.
const (
	zypperRebootNeeded = 102
	zypperRunAgain     = 103 // it upgraded itself first
)

// run runs one command of the manager, again and again while its lock is held.
func (m *manager) run(t provision.Tools, args []string) error {
	restarted := false
	for pause := 250 * time.Millisecond; ; pause = min(2*pause, 10*time.Second) {
		// Only the message tells a held lock from other failures.
		var last tail
		err := t.Exec(t.Ctx, dispatch.Command{
			Args:  slices.Concat([]string{"sh", "-c", `exec "$@" 2>&1`, "sh", m.program}, m.options, args),
			Place: dispatch.InRoot, Env: slices.Concat(t.Env, m.env), Stdout: io.MultiWriter(&last, t.Log()),
		})
		switch code := provision.ExitCode(err); {
		case code == 0, m.family == provision.SUSE && code == zypperRebootNeeded:
			return nil
		case m.family == provision.SUSE && code == zypperRunAgain && !restarted:
			restarted = true
			continue
		case code < 0:
			return fmt.Errorf("%s: %w", m.program, err)
		case m.busy == "" || !bytes.Contains(last, []byte(m.busy)):
			return fmt.Errorf("%s ended with status %d", m.program, code)
		}
		t.Logf("waiting for another program to release the lock of %s", m.program)
		if err := sleep(t.Ctx, pause); err != nil {
			return fmt.Errorf("the lock of %s is still held; stop the program that has it, or raise handlers.timeout: %w", m.program, err)
		}
	}
}

// tail keeps the end of what is written to it.
type tail []byte

func (t *tail) Write(p []byte) (int, error) {
	*t = append(*t, p...)
	*t = (*t)[max(0, len(*t)-4096):]
	return len(p), nil
}

// sleep waits, unless the action's time runs out first.
func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(d):
		return nil
	}
}
