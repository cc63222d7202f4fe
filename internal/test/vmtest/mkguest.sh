#!/bin/sh
# Usage: mkguest.sh
#
# Builds a Debian 13 root from this machine's Debian mirror, unless it is cached,
# and prints the directory that holds root, vmlinuz, initrd and initrd-full.
# The cache is keyed by this script's content. Needs root and mmdebstrap.
#
# Every guest is derived from this one root, in tree.go. A test that needs
# another package names it in Guest.Packages, which costs far less than an edit here.
set -eu

packages="systemd systemd-sysv systemd-resolved libpam-systemd udev dbus kmod zstd procps tzdata
	linux-image-cloud-amd64 initramfs-tools openssh-server openssh-client sudo ca-certificates curl
	iproute2 iputils-ping netplan.io network-manager dhcpcd-base cloud-init cloud-guest-utils
	fdisk e2fsprogs xfsprogs btrfs-progs dosfstools lvm2 mdadm cryptsetup-bin ntfs-3g"

key=$(sha256sum <"$0" | cut -c1-12)
dir=${XDG_CACHE_HOME:-$HOME/.cache}/textar-agent/guest-$key
mkdir -p "$(dirname "$dir")"
exec 9>"$dir.lock"
flock 9
if [ -d "$dir" ]; then
	echo "$dir"
	exit
fi

# shellcheck disable=SC2016 # apt expands this
mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Origin: Debian' 'Label: Debian' 'Identifier: Packages' | head -1)
if [ -z "$mirror" ]; then
	echo "mkguest.sh: apt knows no Debian source; run apt-get update on a Debian machine" >&2
	exit 1
fi
work=$dir.partial
rm -rf --one-file-system "$work"
mkdir "$work"

# The small initrd finds ext4 on a virtio disk and nothing else, which saves
# seconds of every emulated boot. The full one knows the other buses and
# filesystems, and LVM. As in a cloud image, both have the network driver, so the
# cards are there when systemd starts. Neither needs the large hardware database.
cat >"$work/initrds.sh" <<'END'
cd /etc/initramfs-tools
kernel=$(ls /usr/lib/modules)
printf 'MODULES=list\nRESUME=none\nCOMPRESSLEVEL=1\n' >conf.d/guest
printf 'virtio_pci\nvirtio_blk\nvirtio_net\next4\n' >>modules
printf '#!/bin/sh\n[ "$1" != prereqs ] || exit 0\n. /usr/share/initramfs-tools/hook-functions
manual_add_modules nvme virtio_scsi sd_mod xfs btrfs\n' >hooks/guest
chmod +x hooks/guest
mv /usr/lib/udev/hwdb.bin /tmp; touch /usr/lib/udev/hwdb.bin
mkinitramfs -o /tmp/initrd-full "$kernel"
rm hooks/guest
cd /usr/share/initramfs-tools
extras=$(find hooks scripts -type f | grep -E 'btrfs|lvm|mdadm|dmsetup|xfs|thin|ntfs')
chmod -x $extras
mkinitramfs -o /tmp/initrd "$kernel"
chmod +x $extras
mv /tmp/hwdb.bin /usr/lib/udev
END

# shellcheck disable=SC2016 # mmdebstrap gives each hook the root as $1
INITRD=No mmdebstrap --variant=minbase --architectures=amd64 --include="$(printf %s "$packages" | tr -s ' \t\n' ,)" \
	--dpkgopt=force-unsafe-io \
	--dpkgopt='path-exclude=/usr/share/doc/*' --dpkgopt='path-exclude=/usr/share/locale/*' \
	--customize-hook="chroot \"\$1\" sh -ec \"\$(cat '$work/initrds.sh')\"" \
	--customize-hook="mv \"\$1\"/tmp/initrd* '$work'; cp \"\$1\"/boot/vmlinuz-* '$work/vmlinuz'" \
	--customize-hook='rm "$1/etc/dpkg/dpkg.cfg.d/99mmdebstrap"' \
	trixie "$work/root" "deb $mirror trixie main" >&2

mv "$work" "$dir"
echo "$dir"
