//go:build unix

package testenv

import (
	"testing"
	"time"
)

func TestACommandThatHangsIsKilled(t *testing.T) {
	cmd := CommandWithin(t, 100*time.Millisecond, NeedTool(t, "sleep"), "60")
	if err := cmd.Run(); err == nil {
		t.Error("it ran to its end")
	}
}

func TestACommandRunsDuringCleanup(t *testing.T) {
	program := NeedTool(t, "true")
	t.Cleanup(func() {
		if err := Command(t, program).Run(); err != nil {
			t.Error(err)
		}
	})
}
