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
