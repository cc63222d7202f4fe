#!/bin/sh
# Records what a release leaves in a root, as one folder of OUT for each case.
# It needs root and a static busybox. The signing key is thrown away.
#
#	record.sh AGENT OUT
set -eu
agent=$(realpath "$1") out=$(realpath "$2") work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
umask 022
"$agent" keygen --no-passphrase -o ops
cat >policy.yaml <<'END'
version: 1
keys: [{name: ops, file: ops.pub}]
platform: {network: platform, hostname: true, facts: true, ssh_keys: true}
handlers: {default_user: admin}
boot: {sources: [nocloud], grow_root: true, host_keys: fresh, retry_failed: false}
END

# entry NAME TYPE LINE...
entry() {
	printf '{"filename":"%s"%s}\n' "$1" "${2:+,\"type\":\"$2\"}"
	shift 2
	printf 'X%s\n' "$@"
	echo
}
# A step with this in it kills the agent, but only while it is being recorded.
cut='test ! -e /cut-the-power || kill -9 $PPID'

scripts() {
	entry etc/motd '' hello
	entry hook text/cloud-boothook 'echo hook >>/log'
	entry once text/x-shellscript-per-once 'echo once >>/log'
	entry first text/x-shellscript 'echo first >>/log'
	entry config text/cloud-config '#cloud-config' 'runcmd: [echo runcmd >>/log]'
	entry middle text/x-shellscript 'echo middle >>/log' "$cut"
	entry each-boot text/x-shellscript-per-boot 'echo each-boot >>/log'
	entry last text/x-shellscript 'echo last >>/log'
}

parts() {
	entry etc/motd '' hello
	entry one text/cloud-config '#cloud-config' 'preserve_hostname: true' 'bootcmd: [echo bootcmd-one >>/log]' \
		'groups: [ops]' 'write_files: [{path: /etc/notes, content: "one\n", append: true}]' 'runcmd: [echo runcmd-one >>/log]'
	entry between text/x-shellscript 'echo between >>/log'
	entry two text/cloud-config '#cloud-config' 'allow_public_ssh_keys: false' 'users: [{name: app, shell: /bin/sh}]' \
		'write_files: [{path: /etc/notes, content: "two\n", append: true, defer: true}]' 'runcmd: [echo runcmd-two >>/log]'
	entry three text/cloud-config '#cloud-config' 'growpart: {mode: "off"}' "runcmd: [echo runcmd-three >>/log, '$cut']"
	entry four text/cloud-config '#cloud-config' 'chpasswd: {expire: false, users: [{name: admin, password: pw, type: text}]}' \
		'bootcmd: [echo bootcmd-four >>/log]' 'runcmd: [echo runcmd-four >>/log]'
}

# standIn PATH SCRIPT
standIn() {
	printf '#!/bin/sh\n%s\n' "$2" >"root/usr/$1"
	chmod +x "root/usr/$1"
}

# record NAME ENTRIES EXIT-CODE
record() {
	rm -rf root
	seed=root/var/lib/cloud/seed/nocloud
	mkdir -p $seed root/bin root/etc/ssh root/home/admin root/usr/sbin root/usr/lib/systemd/system
	printf 'root:x:0:0::/root:/bin/sh\nadmin:x:1000:1000::/home/admin:/bin/sh\n' >root/etc/passwd
	printf 'root:x:0:\nadmin:x:1000:\n' >root/etc/group
	printf 'root:*:1::::::\nadmin:*:1::::::\n' >root/etc/shadow
	echo image >root/etc/hostname
	chown 1000:1000 root/home/admin
	cp "$(command -v busybox)" root/bin/sh
	standIn sbin/sshd :
	standIn lib/systemd/systemd-networkd :
	standIn sbin/groupadd 'echo groupadd >>/log; echo ops:x:1002: >>/etc/group'
	standIn sbin/useradd 'echo useradd >>/log; echo app:x:1001:1000::/home/app:/bin/sh >>/etc/passwd; echo "app:!:1::::::" >>/etc/shadow'
	standIn sbin/usermod 'echo usermod >>/log'
	standIn sbin/chpasswd 'echo chpasswd >>/log'
	touch root/usr/lib/systemd/system/systemd-networkd.service
	cat >$seed/meta-data <<'END'
instance-id: fixture-3
local-hostname: web1
public-keys: [ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAIDtqJ7zOtqQtYqOo0CpvDXNlMhV3HeJDpjrASKGLWdop platform]
END
	printf 'version: 2\nethernets: {eth0: {addresses: [192.0.2.10/24]}}\n' >$seed/network-config
	: >$seed/user-data
	if [ -n "$2" ]; then
		{ echo '{"format":"textar/1","creation_date":"2026-12-24T00:00:00Z"}' && $2; } >$seed/user-data
		"$agent" sign --key ops.key $seed/user-data
	fi

	[ "$3" = 0 ] || touch root/cut-the-power
	"$agent" boot --policy policy.yaml --root root --network-stage
	code=0
	"$agent" boot --policy policy.yaml --root root || code=$?
	test $code = "$3"

	# The test brings a shell and host keys of its own, and a reboot empties /run.
	rm -rf root/bin root/run root/cut-the-power root/etc/ssh/ssh_host_*
	mkdir "$out/$1"
	cp -R policy.yaml ops.pub root "$out/$1"
}

record no-bundle '' 0
record finished scripts 0
record killed scripts 137
record parts parts 0
record parts-killed parts 137
