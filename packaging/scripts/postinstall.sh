#!/bin/sh
# The unit is never started here: that would provision the machine that is
# building the image.
set -e

# rpm passes 1 for a new installation. The link is made by hand, because in a
# new image systemctl may not be installed yet.
if [ "$1" = 1 ]; then
	wants=/etc/systemd/system/multi-user.target.wants
	mkdir -p "$wants"
	ln -sf /usr/lib/systemd/system/textar-agent.service "$wants/"
fi

if [ -z "${DPKG_ROOT:-}" ] && [ -d /run/systemd/system ]; then
	systemctl daemon-reload || true
fi
