package udev

import (
	"context"
	"errors"
	"testing"
	"testing/fstest"
	"time"
)

const queue = "run/udev/queue"

func TestWait(t *testing.T) {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	root, calls := fstest.MapFS{queue: {}}, 0
	err := Wait(ctx, root, func() bool {
		calls++
		delete(root, queue)
		return false
	})
	if err != nil || calls != 2 {
		t.Errorf("%d calls, %v; want one more after udev became idle", calls, err)
	}

	cancel()
	root[queue] = &fstest.MapFile{}
	if err := Wait(ctx, root, func() bool { return true }); err != nil {
		t.Errorf("done while udev is busy: %v", err)
	}
	if err := Wait(ctx, root, func() bool { return false }); !errors.Is(err, context.Canceled) {
		t.Errorf("interrupted: %v", err)
	}
}

func TestPending(t *testing.T) {
	for record, want := range map[string]bool{"": true, "E:ID_RENAMING=1": true, "E:ID_PROCESSING=1": true, "E:ID_PATH=pci": false} {
		root := fstest.MapFS{queue: {}, "sys/class/net/eth0/ifindex": {Data: []byte("2\n")}}
		if record != "" {
			root["run/udev/data/n2"] = &fstest.MapFile{Data: []byte(record)}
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
