//go:build vmtest && linux

package vmtest

import (
	"strings"
	"testing"

	"github.com/textaragent/textar-agent/textar"
)

func TestFirstBoot(t *testing.T) {
	disk := newDisk(t, shared.base)
	m := disk.Start(t, cidata(t, "i-1", basic(t,
		// Were the agent not ready yet, this unit would wait for it for ever.
		entry("etc/systemd/system/late.service", textar.TypeFile,
			"[Unit]\nAfter=multi-user.target textar-agent.service\n[Service]\nExecStart=/bin/sleep infinity\n"),
		script("service.sh", "systemctl daemon-reload\nsystemctl start late.service"),
		script("background.sh", "sleep 1000 &\necho $! >/run/background.pid"),
	)))
	contains(t, m.provisioned("nocloud", "i-1"), "commands start without a working network: the machine has no network card")
	m.expect("systemctl is-active late.service", "active")
	m.expect("cat /proc/$(cat /run/background.pid)/comm", "sleep")
	m.expect("stat -c %a /etc/provisioned /var/log/instances /var/lib/textar-agent", "644 644 700")
	m.expect("systemd-analyze verify --man=no textar-agent.service multi-user.target; echo $?", "0")
	contains(t, m.Run("journalctl -b -u textar-agent -o export"), "\nTEXTAR_")
	if m.Run("systemctl show -P StatusText textar-agent") == "" {
		t.Error("the unit has no status line")
	}
}

func TestSources(t *testing.T) {
	const uuid = "0a1b2c3d-2222-4333-8444-555555555555"
	onDisk := func(path string) func(*testing.T, *Disk, string) Boot {
		return func(t *testing.T, d *Disk, bundle string) Boot {
			d.Add(t, path, bundle)
			return Boot{}
		}
	}
	for _, tt := range []struct {
		name, source, instance string
		boot                   func(t *testing.T, d *Disk, bundle string) Boot
	}{
		{"nocloud_vfat", "nocloud", "i-fat", func(t *testing.T, _ *Disk, b string) Boot {
			return Boot{Seed: VFAT(t, "CIDATA", NoCloud("i-fat", b))}
		}},
		{"configdrive", "configdrive", "i-drive", func(t *testing.T, _ *Disk, b string) Boot {
			return Boot{Seed: ISO(t, "config-2", ConfigDrive("i-drive", b))}
		}},
		{"fw_cfg", "fw_cfg", uuid, func(t *testing.T, _ *Disk, b string) Boot {
			return Boot{Seed: FwCfg(t, "opt/textar/bundle", b)}
		}},
		{"credential", "credential", uuid, func(_ *testing.T, _ *Disk, b string) Boot {
			return Boot{Seed: Credential("textar.bundle", b)}
		}},
		{"file", "file", uuid, onDisk("etc/textar-agent/bundle.textar")},
		{"cmdline", "cmdline", uuid, func(t *testing.T, d *Disk, b string) Boot {
			d.Add(t, "srv/site.textar", b)
			return Boot{Cmdline: "textar.url=/srv/site.textar"}
		}},
	} {
		t.Run(tt.name, func(t *testing.T) {
			disk := newDisk(t, shared.base)
			boot := tt.boot(t, disk, basic(t))
			boot.UUID = uuid
			disk.Start(t, boot).provisioned(tt.source, tt.instance)
		})
	}
}

func TestLaterBoots(t *testing.T) {
	disk := newDisk(t, shared.base)
	bundle := basic(t,
		entry("hook", "text/cloud-boothook", "#!/bin/sh\necho hook >>/var/log/runs\n"),
		entry("boot", "text/x-shellscript-per-boot", "echo boot >>/var/log/runs\n"),
		entry("instance", "text/x-shellscript-per-instance", "echo instance >>/var/log/runs\n"),
		entry("once", "text/x-shellscript-per-once", "echo once >>/var/log/runs\n"),
	)
	for _, tt := range []struct {
		name       string
		boot       Boot
		runs, file string
		then       string
	}{
		{"first", cidata(t, "i-1", bundle), "hook boot instance once", "from the bundle", ""},
		{"second", cidata(t, "i-1", bundle), "hook boot", "edited", ""},
		{"seed_removed", Boot{}, "hook boot", "edited", ""},
		{"new_instance", cidata(t, "i-2", bundle), "hook boot instance", "from the bundle", "textar-agent clean"},
		{"after_clean", cidata(t, "i-2", bundle), "hook boot instance once", "from the bundle", ""},
	} {
		if !t.Run(tt.name, func(t *testing.T) {
			m := disk.Start(t, tt.boot)
			m.finished(true)
			m.expect("cat /var/log/runs", tt.runs)
			m.expect("cat /etc/provisioned", tt.file)
			m.Run("rm /var/log/runs; echo edited >/etc/provisioned; " + tt.then)
			m.PowerOff()
		}) {
			break
		}
	}
}

func TestTampered(t *testing.T) {
	disk := newDisk(t, shared.base)
	bundle := basic(t, entry("hook", "text/cloud-boothook", "#!/bin/sh\ntouch /var/log/hook\n"))

	m := disk.Start(t, cidata(t, "i-1", strings.Replace(bundle, "from the bundle", "from a stranger", 1)))
	status := m.finished(false)
	t.Log(status)
	contains(t, status, "refused", "signature")
	m.expect("ls /etc/provisioned /var/log/instances /var/log/hook 2>/dev/null", "")
	m.WaitFor("signature")
	m.PowerOff()

	disk.Start(t, cidata(t, "i-1", bundle)).provisioned("nocloud", "i-1")
}

// A script may exit straight after asking for the reboot, or wait to be ended.
func TestRebootHalfway(t *testing.T) {
	disk := newDisk(t, shared.base)
	boot := cidata(t, "i-1", signed(t,
		script("1.sh", "echo first >>/var/log/runs"),
		script("2.sh", "echo exits >>/var/log/runs\nsystemctl reboot"),
		script("3.sh", "echo waits >>/var/log/runs\nsystemctl reboot\nsleep 1000\necho woke >>/var/log/runs"),
		script("4.sh", "echo last >>/var/log/runs"),
	))
	for range 2 {
		m := disk.Start(t, boot)
		m.Wait()
		contains(t, m.Console(), "reboot: Restarting system")
	}
	m := disk.Start(t, boot)
	t.Log(m.finished(true))
	m.expect("cat /var/log/runs", "first exits waits last")
}

func TestFailedScript(t *testing.T) {
	disk := newDisk(t, shared.base)
	m := disk.Start(t, cidata(t, "i-1", basic(t,
		script("background.sh", "sleep 1000 &\necho $! >/run/background.pid"),
		script("broken.sh", "exit 7"),
		script("after.sh", "touch /run/after"),
	)))
	contains(t, m.finished(false), "broken.sh")
	m.WaitFor("broken.sh")
	m.expect("cat /etc/provisioned /proc/$(cat /run/background.pid)/comm", "from the bundle sleep")
	m.expect("ls /run/after 2>/dev/null", "")
}

// One disk goes through each way of having nothing to apply.
func TestNothingToApply(t *testing.T) {
	disk := newDisk(t, shared.base)
	bundle := basic(t)
	for _, tt := range []struct {
		name     string
		boot     Boot
		succeeds bool
		says     string
		then     string
	}{
		{"no_source", Boot{}, true, "nothing to do", "mv /etc/textar-agent/policy.yaml /root"},
		{"no_policy_and_not_a_bundle", cidata(t, "i-1", "#!/bin/sh\ntouch /etc/provisioned\n"), true, "nothing to do", "true"},
		{"no_policy", cidata(t, "i-1", bundle), false, "policy",
			"mv /root/policy.yaml /etc/textar-agent; mkdir -p /var/lib/textar-agent; echo '{' >/var/lib/textar-agent/state.json"},
		{"damaged_state", cidata(t, "i-1", bundle), false, "damaged", "true"},
	} {
		if !t.Run(tt.name, func(t *testing.T) {
			m := disk.Start(t, tt.boot)
			contains(t, m.finished(tt.succeeds), tt.says)
			m.expect("ls /etc/provisioned /var/log/instances 2>/dev/null", "")
			if tt.succeeds {
				const advice = "textar-agent pack"
				if tt.boot.Seed != nil {
					m.WaitFor(advice)
				}
				for line := range strings.Lines(m.Console()) {
					if strings.Contains(line, "textar-agent[") && !strings.Contains(line, "SSH host key") && !strings.Contains(line, advice) {
						t.Errorf("the agent wrote more than fingerprints and advice to the console: %s", line)
					}
				}
				m.expect("systemctl is-active network-online.target", "inactive")
			} else {
				m.WaitFor(tt.says)
			}
			t.Log(m.Run("systemd-analyze blame | grep textar-agent || true"))
			m.Run(tt.then)
			m.PowerOff()
		}) {
			break
		}
	}
}

func TestBesideCloudInit(t *testing.T) {
	disk := newDisk(t, shared.cloudInit)
	bundle := basic(t)
	m := disk.Start(t, cidata(t, "i-1", bundle))
	if status := m.provisioned("nocloud", "i-1"); strings.Contains(status, "allow_userdata") {
		t.Errorf("status warns, though the drop-in is installed:\n%s", status)
	}
	contains(t, m.Run("cloud-init status --wait"), "status: done")
	m.expect("systemd-analyze verify --man=no textar-agent.service; echo $?", "0")
	m.Run(`printf 'boot: {sources: [cloud-init]}\n' >>/etc/textar-agent/policy.yaml
		rm /etc/provisioned /var/log/instances; textar-agent clean`)
	m.PowerOff()

	// The bundle as cloud-init stored it.
	m = disk.Start(t, cidata(t, "i-2", bundle))
	m.provisioned("cloud-init", "i-2")
	m.Run("cloud-init status --wait")
	m.PowerOff()

	// The drop-in keeps cloud-init from running what nobody signed.
	m = disk.Start(t, cidata(t, "i-3", "#!/bin/sh\ntouch /run/unsigned\n"))
	m.finished(true)
	m.Run("cloud-init status --wait")
	m.expect("ls /run/unsigned 2>/dev/null", "")
	contains(t, m.Run("rm /etc/cloud/cloud.cfg.d/90-textar-agent.cfg; textar-agent status"), "allow_userdata")
}
