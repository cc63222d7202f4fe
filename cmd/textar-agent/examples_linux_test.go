package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/textaragent/textar-agent/internal/test/testenv"
)

// smallDebian makes a root with the host's shell and useradd. Its apt-get and dpkg
// only note their arguments.
const smallDebian = `mkdir -p root/usr/bin root/usr/sbin root/etc/apt root/etc/sudoers.d root/etc/systemd/system/multi-user.target.wants
mkdir -p root/usr/lib/systemd/system root/usr/share/zoneinfo/Etc root/dev root/tmp root/home
ln -s usr/bin root/bin
for tool in /usr/bin/dash /usr/bin/mkdir /usr/bin/rm /usr/bin/ln /usr/bin/mv /usr/bin/chmod /usr/bin/cat /usr/sbin/useradd /usr/sbin/usermod /usr/sbin/chpasswd; do
	cp --parents $tool $(ldd $tool | grep -o '/[^ ]*') root
done
ln -s dash root/usr/bin/sh
ln -s dash root/usr/bin/bash
for tool in bin/apt-get bin/dpkg bin/sudo lib/systemd/systemd-networkd; do
	printf '#!/bin/sh\necho "$0 $*" >>/calls\n' >root/usr/$tool
	chmod +x root/usr/$tool
done
printf '[Install]\nWantedBy=multi-user.target\n' >root/usr/lib/systemd/system/systemd-networkd.service
ln -s /usr/lib/systemd/system/systemd-networkd.service root/etc/systemd/system/multi-user.target.wants/
echo TZif >root/usr/share/zoneinfo/Etc/UTC
echo ID=debian >root/etc/os-release
echo '@includedir /etc/sudoers.d' >root/etc/sudoers
echo root:x:0:0::/root:/bin/sh >root/etc/passwd
echo 'root:*:1::::::' >root/etc/shadow
echo root:x:0: >root/etc/group
`

func TestFleetExample(t *testing.T) {
	testenv.NeedTool(t, "tofu")
	dir := t.TempDir()
	if err := os.CopyFS(dir, os.DirFS("../../docs/examples")); err != nil {
		t.Fatal(err)
	}
	commands := codeBlocks(t, "docs/examples/README.md", "sh")[1]
	pack, _, _ := strings.Cut(commands, "\n")
	out := inShell(t, dir, `export CHECKPOINT_DISABLE=1
textar-agent keygen --no-passphrase -o ops
{ textar-agent policy init ops.pub; echo 'platform: {facts: true}'; } >policy.yaml
`+commands+`rm fleet/fleet.textar
`+pack+`
tofu -chdir=fleet plan -detailed-exitcode
for role in server agent; do
	mkdir -p $role/var/lib/cloud/seed/nocloud
	cp $role.user-data $role/var/lib/cloud/seed/nocloud/user-data
	echo "instance-id: $role" >$role/var/lib/cloud/seed/nocloud/meta-data
	{ cat policy.yaml; echo 'boot: {sources: [nocloud], host_keys: keep}'; } >boot.yaml
	textar-agent boot --policy boot.yaml --root $role --scripts skip
done
echo '# changed' >>fleet/user-data.yaml
`+pack+`
tofu -chdir=fleet plan -no-color`)
	if !strings.Contains(out, "No changes.") || !strings.Contains(out, "2 to add, 0 to change, 2 to destroy") {
		t.Errorf("only another bundle should replace the machines:\n%s", out)
	}
	for role, want := range map[string]string{"server": "site=ams1\nlisten=6443\n", "agent": "site=ams1\nserver=192.0.2.10\n"} {
		if got, err := os.ReadFile(filepath.Join(dir, role, "etc/fleet/node.conf")); string(got) != want {
			t.Errorf("the %s has %q, %v", role, got, err)
		}
	}
}

func TestTheExampleOfValuesInTheManual(t *testing.T) {
	dir, files := t.TempDir(), codeBlocks(t, "docs/templates.md", "yaml")
	for i, name := range []string{"vars.yaml", "user-data.yaml"} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(files[i]), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	out := inShell(t, dir, "textar-agent keygen --no-passphrase -o ops\ntextar-agent policy init ops.pub >policy.yaml\n"+codeBlocks(t, "docs/templates.md", "sh")[0])
	if !strings.Contains(out, "192.0.2.10 (--var)") || !strings.Contains(out, "agent (default)") {
		t.Errorf("got\n%s", out)
	}
}

func TestExamples(t *testing.T) {
	testenv.NeedRoot(t)
	testenv.NeedTool(t, "dash", "useradd", "ldd")
	dir := t.TempDir()
	if err := os.CopyFS(dir, os.DirFS("../../docs/examples")); err != nil {
		t.Fatal(err)
	}
	out := inShell(t, dir, "textar-agent keygen --no-passphrase -o ops\ntextar-agent policy init ops.pub >policy.yaml\n"+
		codeBlocks(t, "docs/examples/README.md", "sh")[0])
	if strings.Contains(out, "warning:") {
		t.Errorf("packing warns:\n%s", out)
	}

	for name, files := range map[string]map[string]string{
		"web": {"calls": " nginx\n", "srv/www/index.html": "It works", "etc/nginx/conf.d/site.conf": "root /srv/www;"},
		"docker-host": {
			"calls": " docker.io\n", "etc/fstab": "LABEL=docker", "etc/docker/daemon.json": "live-restore",
			"etc/systemd/system/docker.service.d/data-disk.conf": "RequiresMountsFor=/var/lib/docker",
		},
		"proxmox": {
			"calls": " qemu-guest-agent\n", "etc/hostname": "app1\n", "etc/passwd": "\nops:", "home/ops/.ssh/authorized_keys": "ssh-ed25519 ",
			"etc/systemd/network/*-textar-signed-*.network": "Address=192.0.2.10/24",
		},
	} {
		t.Run(name, func(t *testing.T) {
			inShell(t, dir, "rm -rf root\n"+smallDebian+"textar-agent --policy policy.yaml --root root --scripts skip "+name+".textar")
			for pattern, want := range files {
				found, _ := filepath.Glob(filepath.Join(dir, "root", pattern))
				if len(found) != 1 {
					t.Fatalf("%s matches %q", pattern, found)
				}
				if got, _ := os.ReadFile(found[0]); !strings.Contains(string(got), want) {
					t.Errorf("%s lacks %q:\n%s", pattern, want, got)
				}
			}
		})
	}
}
