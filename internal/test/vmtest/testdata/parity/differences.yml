# Where the agent and cloud-init differ. Each item quotes the manual, and the
# warning that the plan must have if the difference can hurt.
- facts: [file /etc/ssh/ssh_host_*, mode /etc/ssh/ssh_host_*]
  rounds: [1, 3, 4]
  manual: replaces the image's SSH host keys
- facts: [mode /home/*/.ssh*, mode /srv/deploy/.ssh*]
  manual: makes an empty `authorized_keys` for every user
- facts: [user operator2, group operator2, user frank, group frank]
  manual: cloud-init makes it after the other users
- facts: ["* debian", "* /home/debian*", user grace, group grace]
  manual: with a warning if `users` leaves it out
  warning: also makes the default user
- facts: [sshd permitrootlogin]
  manual: "`true` sets `PermitRootLogin no`"
- facts: [mode /etc/doas.conf]
  manual: which only root may read
- facts: [apt source * deb-src]
  manual: keep their suites and components
- facts: ["* /srv/snap-calls"]
  manual: run after the packages, on any distribution
- facts: ["* /etc/parity/repos*"]
  manual: On any distribution
  warning: nothing reads these files
- facts: ["* /etc/systemd/resolved.conf.d*"]
  manual: Works on every distribution
- facts: [file /etc/hosts]
  rounds: [4]
  manual: it sets the `127.0.1.1` line and keeps the rest
- facts: [apt source http://127.0.0.1/mirror*]
  rounds: [3]
  manual: Replaces all of the distribution's own sources, in either form
- facts: ["apt option Acquire::*"]
  rounds: [4]
  manual: Removing a key undoes nothing
- facts: ["apt option APT::Install-Recommends"]
  rounds: [3, 4]
  manual: Removing a key undoes nothing
- facts: [disk vda1, disk vdb1, disk vdb2]
  manual: Partitions end on a whole MiB
- facts: [chrony leapseclist, chrony ntsdumpdir]
  manual: Only the time sources in the distribution's files change
