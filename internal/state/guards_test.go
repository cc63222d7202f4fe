//go:build linux

package state

import (
	"fmt"
	"strings"
	"testing"

	"github.com/textaragent/textar-agent/internal/test/rootfstest"
)

// The name of the stored bundle's file is made from this field.
func TestABootRecordMustNameADigest(t *testing.T) {
	d := create(t)
	rootfstest.Must(t, d.SaveBoot(&Boot{Bundle: "/../../x"}, nil))
	if b, err := ReadBoot(d.Path()); !strings.Contains(fmt.Sprint(err), "it names no bundle") {
		t.Errorf("got %+v, %v", b, err)
	}
}

func TestFactsAreKeptOnlyForTheirBundle(t *testing.T) {
	for digest, kept := range map[string]bool{"b": true, "other": false} {
		s := sample()
		s.Progress.Facts = map[string]string{"region": "north"}
		if s.StartBundle(digest); (s.Progress.Facts != nil) != kept {
			t.Errorf("%s has the facts %v", digest, s.Progress.Facts)
		}
	}
}

// A boot whose state cannot be saved runs the policy's jobs with no directory.
func TestNoDirectoryHasNoLog(t *testing.T) {
	if _, err := (*Dir)(nil).Log(); err == nil {
		t.Error("there is no error, and no log to write to")
	}
}
