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
