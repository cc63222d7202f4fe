#!/bin/sh
# For dpkg, which tells only this script a new installation from an upgrade. An
# upgrade must not enable a unit that was disabled.
set -e

if [ "$1" = install ]; then
	wants=${DPKG_ROOT:-}/etc/systemd/system/multi-user.target.wants
	mkdir -p "$wants"
	ln -sf /usr/lib/systemd/system/textar-agent.service "$wants/"
fi
