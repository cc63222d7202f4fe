package udev

import (
	"testing"
	"testing/fstest"
	"time"
)

func file(text string) *fstest.MapFile { return &fstest.MapFile{Data: []byte(text + "\n")} }

func TestHasEveryCard(t *testing.T) {
	const pci = "sys/bus/pci/devices/"
	root := fstest.MapFS{pci + "disk/class": file("0x010000"), pci + "wifi/class": file("0x028000")}
	for _, step := range []struct {
		adds, text string
		want       bool
	}{
		{"sys/class/net/usb0/type", "1", false}, // there is no telling how many cards USB will bring
		{pci + "a/class", "0x020000", false},
		{pci + "a/net/eth0/type", "1", true},
		{pci + "b/class", "0x020000", false},
		{pci + "b/virtio3/net/eth1/type", "1", true},
		{"sys/bus/vmbus/devices/c/class_id", "{f8615163-df3e-46c5-913f-f2d2f965ed0e}", false},
		{"sys/bus/vmbus/devices/c/net/eth2/type", "1", true},
		{"sys/bus/xen/devices/vif-0/devtype", "vif", false},
	} {
		root[step.adds] = file(step.text)
		if got := HasEveryCard(root); got != step.want {
			t.Errorf("with %s: got %v", step.adds, got)
		}
	}
}

func TestPending(t *testing.T) {
	for record, want := range map[string]bool{"": true, "E:ID_RENAMING=1": true, "E:ID_PROCESSING=1": true, "E:ID_PATH=pci": false} {
		root := fstest.MapFS{queue: {}, "sys/class/net/eth0/ifindex": file("2")}
		if record != "" {
			root["run/udev/data/n2"] = file(record)
		}
		if got := Pending(root, "eth0"); got != want {
			t.Errorf("record %q: got %v", record, got)
		}
		delete(root, queue)
		if Pending(root, "eth0") {
			t.Errorf("record %q: pending though udev is idle", record)
		}
	}
}

func TestTheInitramfsHasNotTheLastWordOnANameIfTheMachineHasRules(t *testing.T) {
	for _, rule := range []string{"etc/systemd/network/10-a.link", "run/systemd/network/10-a.link", "etc/udev/rules.d/70-persistent-net.rules"} {
		record := &fstest.MapFile{ModTime: time.Unix(1, 0)}
		root := fstest.MapFS{"sys/class/net/ens3/ifindex": file("2"), "run/udev/data/n2": record, "run/udev/control": {ModTime: time.Unix(2, 0)}}
		before := Named(root, "ens3")
		root[rule] = file("")
		withRule := Named(root, "ens3")
		record.ModTime = time.Unix(3, 0)
		if after := Named(root, "ens3"); !before || withRule || !after {
			t.Errorf("%s: named without it: %v; with it: %v; once udev has seen the card: %v", rule, before, withRule, after)
		}
	}
}
