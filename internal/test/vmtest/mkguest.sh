#!/bin/sh
# Usage: mkguest.sh base|cloud-init
#
# Builds a Debian guest from this machine's Debian apt sources, unless it is
# cached, and prints the directory that holds its root.tar, vmlinuz and initrd.
# The cache is keyed by this script's content. Needs root and mmdebstrap.
set -eu

variant=${1:?usage: mkguest.sh base|cloud-init}
packages=systemd,systemd-sysv,udev,dbus,kmod,e2fsprogs,zstd,linux-image-cloud-amd64
packages=$packages,openssh-server,openssh-client,sudo
case $variant in
base) ;;
cloud-init) packages=$packages,cloud-init,ignition ;;
*) echo "mkguest.sh: unknown variant $variant" >&2; exit 2 ;;
esac

key=$(sha256sum <"$0" | cut -c1-12)
dir=${XDG_CACHE_HOME:-$HOME/.cache}/textar-agent/guest-$variant-$key
mkdir -p "$(dirname "$dir")"
exec 9>"$dir.lock"
flock 9
if [ -d "$dir" ]; then
	echo "$dir"
	exit
fi

work=$dir.partial
rm -rf "$work"
mkdir "$work"
# shellcheck disable=SC2016 # apt expands these
apt-get indextargets --format 'deb $(REPO_URI) $(RELEASE) main' \
	'Origin: Debian' 'Component: main' 'Identifier: Packages' | sort -u >"$work/sources.list"
if [ ! -s "$work/sources.list" ]; then
	echo "mkguest.sh: apt knows no Debian source; run apt-get update on a Debian machine" >&2
	exit 1
fi
suite=$(awk '$3 !~ /-/ { print $3; exit }' "$work/sources.list")

# A small initrd saves seconds of every emulated boot.
# shellcheck disable=SC2016 # mmdebstrap gives each hook the root as $1
mmdebstrap --variant=minbase --architectures=amd64 --include="$packages" \
	--dpkgopt=force-unsafe-io \
	--setup-hook='mkdir -p "$1/etc/initramfs-tools/conf.d"' \
	--setup-hook='printf "MODULES=list\nRESUME=none\n" >"$1/etc/initramfs-tools/conf.d/guest"' \
	--customize-hook='printf "virtio_pci\nvirtio_blk\next4\n" >>"$1/etc/initramfs-tools/modules"' \
	--customize-hook='chroot "$1" update-initramfs -u' \
	--customize-hook='echo guest >"$1/etc/hostname"' \
	--customize-hook='printf "127.0.0.1 localhost guest\n" >"$1/etc/hosts"' \
	--customize-hook='echo "/dev/vda / ext4 defaults 0 1" >"$1/etc/fstab"' \
	--customize-hook=': >"$1/etc/resolv.conf"' \
	--customize-hook='rm "$1/etc/dpkg/dpkg.cfg.d/99mmdebstrap"' \
	--customize-hook="cp \"\$1\"/boot/vmlinuz-* '$work/vmlinuz'" \
	--customize-hook="cp \"\$1\"/boot/initrd.img-* '$work/initrd'" \
	"$suite" "$work/root.tar" "$work/sources.list" >&2

mv "$work" "$dir"
echo "$dir"
