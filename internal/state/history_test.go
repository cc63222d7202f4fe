//go:build linux

package state

import (
	"errors"
	"fmt"
	"strings"
	"testing"
)

func TestRefusalsDoNotPushAcceptedBundlesOutOfTheHistory(t *testing.T) {
	var h History
	for i := range 3 * maxEvents {
		e := Event{Digest: fmt.Sprint(i), Result: Done}
		if i >= maxEvents+10 {
			e.End(Refused, errors.New(strings.Repeat("é", maxError)))
		}
		h.Add(e)
		if e.Result == Refused {
			h.Add(e)
		}
	}
	if len(h) != 2*maxEvents || h.Of("9") != nil || h.Of("10") == nil || h[maxEvents].Digest != "100" || len(h[maxEvents].Error) > maxError+3 {
		t.Errorf("got %d events: %+v", len(h), h)
	}
}
