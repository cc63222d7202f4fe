"""Prints what a guest has come to, as a JSON object of names and values."""

import fnmatch
import glob
import grp
import hashlib
import json
import os
import pwd
import re
import stat
import subprocess

facts = {}


def run(command):
    return subprocess.run(command, shell=True, capture_output=True, text=True).stdout.splitlines()


def add(name, value):
    """Several values of one name are compared in any order."""
    facts.setdefault(name, []).append(" ".join(value.split()))


def settings(name):
    """Returns a file's lines, without comments."""
    with open(name, errors="replace") as file:
        return [line.strip() for line in file if line.strip() and not line.lstrip().startswith("#")]


for user in pwd.getpwall():
    name = user.pw_name
    add("user " + name, f"{user.pw_uid} {grp.getgrgid(user.pw_gid).gr_name} {user.pw_gecos} {user.pw_dir} {user.pw_shell}")
    add("groups " + name, " ".join(sorted(g.gr_name for g in grp.getgrall() if name in g.gr_mem)))
    if 1000 <= user.pw_uid < 60000:
        for line in run("sudo -l -U " + name):
            if line.strip().startswith("("):
                add("sudo " + name, line)
    for keys in glob.glob(user.pw_dir + "/.ssh/authorized_keys"):
        for line in settings(keys):
            add("keys " + name, re.sub(r"(AAAA\S+).*", r"\1", line))
for group in grp.getgrall():
    add("group " + group.gr_name, str(group.gr_gid))
for line in settings("/etc/shadow"):
    name, password, changed, *ages = line.split(":")
    if "$y$" in password:  # its salt is random
        password = password.split("$")[0] + "".join(run(f"""perl -e 'print crypt("correct horse", $ARGV[0]) eq $ARGV[0]' '{password.lstrip("!")}'"""))
    add("password " + name, f"{password} {'expired' if changed == '0' else ''} {':'.join(ages)}")

for line in run("sshd -T"):
    add("sshd " + line.split()[0], line)
for line in settings("/etc/fstab"):
    add("fstab " + line.split()[1], line.replace(",comment=cloudconfig", ""))
for line in run("lsblk -nrb -o NAME,SIZE,FSTYPE,LABEL,MOUNTPOINT /dev/vd?"):
    add("disk " + line.split()[0], line)
for line in run("apt-get indextargets --no-release-info --format '$(REPO_URI) $(RELEASE) $(COMPONENT) $(TARGET_OF)' | sort -u"):
    add("apt source " + line, "listed")
for line in run("apt-config dump"):
    add("apt option " + line.split()[0], line)
for line in run("dpkg-query -W"):
    add("package " + line.split()[0], line)
for line in run("chronyd -p"):
    add("chrony " + line.split()[0], line)
for name, command in {
    "host name": "uname -n",
    "root size": "df -BG --output=size /",
    "swap": "swapon --noheadings --show=NAME,SIZE",
    "routes": "ip -4 route",
    "debconf": "echo get parity/answer | debconf-communicate",
    "trusted authorities": "grep -c BEGIN /etc/ssl/certs/ca-certificates.crt",
}.items():
    add(name, " ".join(run(command)))

# The facts above cover these, or each boot makes them anew.
LEFT_OUT = """/etc/cloud /etc/textar-agent /etc/machine-id /etc/mtab /etc/.* /etc/*- /etc/ld.so.cache /etc/ssl/certs /etc/apt /etc/sudoers.d
    /etc/ssh/sshd_config* /etc/chrony /etc/ca-certificates.conf /usr/local/share/ca-certificates /root/.gnupg */lost+found""".split()
MODE_ONLY = "/etc/passwd /etc/group /etc/*shadow /etc/fstab /etc/sub?id */authorized_keys".split()


def among(name, patterns):
    return any(fnmatch.fnmatch(name, pattern) for pattern in patterns)


def visit(name):
    if among(name, LEFT_OUT):
        return
    info = os.lstat(name)
    add("mode " + name, f"{stat.filemode(info.st_mode)} {pwd.getpwuid(info.st_uid).pw_name}:{grp.getgrgid(info.st_gid).gr_name}")
    if stat.S_ISDIR(info.st_mode):
        for child in os.listdir(name):
            visit(name + "/" + child)
    elif stat.S_ISLNK(info.st_mode):
        add("file " + name, os.path.realpath(name))
    elif stat.S_ISREG(info.st_mode) and not among(name, MODE_ONLY):
        text = " | ".join(settings(name))
        add("file " + name, text if len(text) < 300 else hashlib.sha256(text.encode()).hexdigest())


for top in ["/etc", "/home", "/root", "/srv", "/mnt", "/usr/local"]:
    visit(top)
print(json.dumps({name: "; ".join(sorted(values)) for name, values in facts.items()}))
