#!/bin/sh
# The unit is not stopped here, so that a bundle's last script may remove the
# package. The policy and its keys are the administrator's, and always stay.
set -e

# rpm passes the number of versions that are left.
case $1 in
0 | remove | abort-install)
	rm -f "${DPKG_ROOT:-}/etc/systemd/system/multi-user.target.wants/textar-agent.service"
	rm -f "${DPKG_ROOT:-}/etc/systemd/system/timers.target.wants/textar-agent-update.timer"
	if [ -z "${DPKG_ROOT:-}" ] && [ -d /run/systemd/system ]; then
		systemctl daemon-reload || true
	fi
	;;
purge)
	rm -rf "${DPKG_ROOT:-}/var/lib/textar-agent"
	;;
esac
