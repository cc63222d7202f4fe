//go:build linux

package vmtest

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"
)

// A Variant is a kind of Debian 13 guest. All have systemd, OpenSSH, sudo,
// netplan and the tools for disks; mkguest.sh has the list.
type Variant string

// The variants. The first two are for guests with no network card: they have SSH
// host keys and start no network daemon. The others are like a stock cloud image:
// they have no host keys, and start systemd-resolved and an unconfigured network daemon.
const (
	Base              Variant = "base"
	CloudInit         Variant = "cloud-init" // limited to NoCloud
	Networkd          Variant = "networkd"
	NetworkManager    Variant = "network-manager"
	CloudInitNetworkd Variant = "cloud-init-networkd"
)

// commonSetup names the guest, and turns off the units that only cost time.
const commonSetup = `echo guest >/etc/hostname
echo '127.0.0.1 localhost guest' >/etc/hosts
echo 'LABEL=root / auto defaults 0 1' >/etc/fstab
ln -sf ../run/systemd/resolve/stub-resolv.conf /etc/resolv.conf
rm -f /etc/systemd/system/timers.target.wants/* /etc/systemd/system/mdmonitor.service.wants/*
systemctl disable blk-availability.service
systemctl mask e2scrub_reap.service lvm2-monitor.service getty@tty1.service getty-static.service
`

// setup returns the script that makes the variant out of the root that has everything.
func (v Variant) setup() (string, error) {
	const (
		noCloudInit = "dpkg --force-unsafe-io -P cloud-init; rm -rf /etc/cloud /var/lib/cloud\n"
		noManager   = "dpkg --force-unsafe-io -P network-manager\n"
		noNetworkd  = "systemctl disable systemd-networkd.service systemd-networkd.socket systemd-networkd-wait-online.service\n"
		offline     = noManager + noNetworkd + "systemctl disable systemd-resolved.service\n"
		stock       = "rm /etc/ssh/ssh_host_*; systemctl enable systemd-resolved.service\n"
		networkd    = noManager + stock + "systemctl enable systemd-networkd.service\n"
		// With a single datasource, cloud-init starts without first looking for the
		// seed, which it would do before the CD-ROM's driver is loaded.
		// The guest has no locale for cloud-init to set, and RSA keys are slow to make.
		cloudInit = `printf 'datasource_list: [NoCloud]\nlocale: false\nssh_genkeytypes: [ed25519]\n' >/etc/cloud/cloud.cfg.d/99-vmtest.cfg` + "\n"
	)
	script, known := map[Variant]string{
		Base:              noCloudInit + offline,
		CloudInit:         cloudInit + offline + "echo 'network: {config: disabled}' >>/etc/cloud/cloud.cfg.d/99-vmtest.cfg\n",
		Networkd:          noCloudInit + networkd,
		NetworkManager:    noCloudInit + noNetworkd + stock + "systemctl enable NetworkManager.service\n",
		CloudInitNetworkd: cloudInit + networkd,
	}[v]
	if !known {
		return "", fmt.Errorf("unknown variant %q", v)
	}
	return commonSetup + script, nil
}

func installScript(packages []string) string {
	return `printf '#!/bin/sh\nexit 101\n' >/usr/sbin/policy-rc.d; chmod +x /usr/sbin/policy-rc.d
export DEBIAN_FRONTEND=noninteractive
apt-get -q -o Acquire::Retries=3 -o Acquire::Languages=none update
apt-get -q -y -o Acquire::Retries=3 -o DPkg::Options::=--force-unsafe-io install --no-install-recommends ` + strings.Join(packages, " ") + `
apt-get clean; rm -rf /usr/sbin/policy-rc.d /var/lib/apt/lists/*`
}

// A Tree is a guest's files, on the host.
type Tree struct {
	Dir   string
	cache string
	close func()
}

// Open returns a writable view of a variant, with more Debian packages if any
// are named. Nothing is copied: it is an overlay on cached layers, which the
// first use builds. The caller must call [Tree.Close].
func Open(variant Variant, packages ...string) (*Tree, error) {
	cache, layers, err := buildLayers(variant, packages)
	if err != nil {
		return nil, err
	}
	work, err := os.MkdirTemp("", "vmtest-tree")
	if err != nil {
		return nil, err
	}
	// A process holds the mount in a namespace of its own until its input ends,
	// so a test that is killed leaves nothing mounted.
	var stderr bytes.Buffer
	holder := exec.Command("unshare", "--mount", "sh", "-ec", mountOverlay+"echo; read -r _", "sh", work, layers)
	holder.Stderr = &stderr
	input, inErr := holder.StdinPipe()
	output, outErr := holder.StdoutPipe()
	if err := errors.Join(inErr, outErr, holder.Start()); err != nil {
		os.RemoveAll(work)
		return nil, err
	}
	tree := &Tree{Dir: fmt.Sprintf("/proc/%d/root%s/root", holder.Process.Pid, work), cache: cache, close: func() {
		input.Close()
		_ = holder.Wait() // read fails at the end of its input
		os.RemoveAll(work)
	}}
	if _, err := io.ReadFull(output, make([]byte, 1)); err != nil {
		tree.Close()
		return nil, fmt.Errorf("mounting the guest's files: %w\n%s", err, &stderr)
	}
	return tree, nil
}

// Close discards a tree that [Open] returned.
func (tr *Tree) Close() { tr.close() }

// Unpack is like [Open], but copies the files to dir, for tools that need an
// ordinary directory. The tree needs no closing.
func Unpack(variant Variant, dir string, packages ...string) (*Tree, error) {
	view, err := Open(variant, packages...)
	if err != nil {
		return nil, err
	}
	defer view.Close()
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return nil, err
	}
	_, err = run("cp", "-a", view.Dir+"/.", dir)
	return &Tree{Dir: dir, cache: view.cache, close: func() {}}, err
}

// mountOverlay mounts the layers $2 on $1/root, and keeps changes in $1/upper.
// A volatile overlay never flushes the host's disk.
const mountOverlay = `cd "$1"; mkdir -m 755 root upper work
mount -t overlay -o "volatile,lowerdir=$2,upperdir=$1/upper,workdir=$1/work" overlay root
`

// buildLayers returns mkguest.sh's directory, and the layers of a guest as overlayfs takes them.
func buildLayers(variant Variant, packages []string) (cache, layers string, err error) {
	script, err := variant.setup()
	if err != nil {
		return "", "", err
	}
	top, err := moduleDir()
	if err != nil {
		return "", "", err
	}
	if cache, err = run(filepath.Join(top, "internal/test/vmtest/mkguest.sh")); err != nil {
		return "", "", err
	}
	layers, err = addLayer(cache, filepath.Join(cache, "root"), script, "")
	if err == nil && len(packages) > 0 {
		// apt finds the mirror as the host does.
		layers, err = addLayer(cache, layers, installScript(packages), `mount --bind /etc/hosts root/etc/hosts
			mkdir -p root/run/systemd/resolve; cp /etc/resolv.conf root/run/systemd/resolve/stub-resolv.conf`)
	}
	return cache, layers, err
}

// addLayer puts on top of layers what a script changes under chroot. The result
// is cached, and a lock lets several test processes ask for it at once.
func addLayer(cache, layers, script, beforeChroot string) (string, error) {
	dir := filepath.Join(cache, fmt.Sprintf("layer-%.6x", sha256.Sum256([]byte(layers+script))))
	lock, err := os.Create(dir + ".lock")
	if err != nil {
		return "", err
	}
	defer lock.Close()
	if err := unix.Flock(int(lock.Fd()), unix.LOCK_EX); err != nil {
		return "", err
	}
	if _, err := os.Stat(dir); err == nil {
		return dir + ":" + layers, nil
	}
	work, err := os.MkdirTemp(cache, "partial")
	if err != nil {
		return "", err
	}
	defer os.RemoveAll(work)
	if _, err := run("unshare", "--mount", "--pid", "--fork", "sh", "-ec",
		mountOverlay+"mount -t proc proc root/proc; mount -t tmpfs tmpfs root/run\n"+beforeChroot+`
		PATH=/usr/sbin:/usr/bin:/sbin:/bin LC_ALL=C TMPDIR=/tmp SYSTEMD_OFFLINE=1 chroot root sh -ec "$3"`, "sh", work, layers, script); err != nil {
		return "", err
	}
	return dir + ":" + layers, os.Rename(filepath.Join(work, "upper"), dir)
}

// Write makes a file in the tree, and its directories.
func (tr *Tree) Write(name, content string) error { return writeFile(tr.Dir, name, content) }

// Run runs a shell command under chroot, and returns its output.
func (tr *Tree) Run(command string) (string, error) {
	return run("chroot", tr.Dir, "/usr/bin/env", "-i", "PATH=/usr/sbin:/usr/bin", "/bin/sh", "-ec", command)
}

// Install installs a Debian package under chroot, as an image builder does.
func (tr *Tree) Install(deb string) error {
	if _, err := run("cp", deb, filepath.Join(tr.Dir, "tmp/package.deb")); err != nil {
		return err
	}
	_, err := tr.Run("dpkg --force-unsafe-io -i /tmp/package.deb; rm /tmp/package.deb")
	return err
}
