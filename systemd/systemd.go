// Package systemd is the agent's side of its dealings with systemd: its unit
// file, readiness, the journal, and jobs for other units.
//
// The unit has Type=notify, and SSH and logins are ordered after it. So the
// process that it starts calls [Ready] as soon as the files are in place, and
// does the slow work afterwards. It must call Ready before it exits with 0,
// even with nothing to do, or systemd counts the exit as a failure. Outside a
// unit, [Ready], [Status] and [ExtendTimeout] do nothing, so the same code
// serves a run from a terminal.
//
// A [Manager] starts and stops other units. It talks to systemd directly, so
// it needs root, and does not need the D-Bus daemon.
package systemd

import (
	_ "embed" // for the unit file
	"fmt"
	"os"
	"strings"
	"time"
	"unicode"

	"github.com/coreos/go-systemd/v22/daemon"
)

// UnitName is the name of the agent's own unit.
const UnitName = "textar-agent.service"

// UpdateUnitName is the unit that the timer for updates starts.
const UpdateUnitName = "textar-agent-update.service"

// networkUnitName is the unit that it pulls in, to run before the network daemon.
const networkUnitName = "textar-agent-network.service"

//go:embed textar-agent.service
var unitFile string

// UnitFile returns the text of the agent's unit, as the packages install it.
func UnitFile() string { return unitFile }

// Booted reports whether systemd is the running system's service manager.
func Booted() bool {
	info, err := os.Lstat("/run/systemd/system")
	return err == nil && info.IsDir()
}

// Supervised reports whether this process was started by a unit that waits for
// it to call [Ready].
func Supervised() bool { return os.Getenv("NOTIFY_SOCKET") != "" }

// maxStatus keeps a message well inside the 4 KiB past which systemd drops it.
const maxStatus = 1024

// Ready lets the units that are ordered after this one start. Calling it again
// does no harm.
func Ready() error { return notify(daemon.SdNotifyReady) }

// Status sets the line that `systemctl status` shows. Control characters
// become spaces, and a long text is cut short.
func Status(text string) error {
	// A newline would begin another assignment, such as READY=1.
	text = strings.Map(func(r rune) rune {
		if unicode.IsControl(r) {
			return ' '
		}
		return r
	}, text)
	if len(text) > maxStatus {
		text = strings.ToValidUTF8(text[:maxStatus], "") + "..."
	}
	return notify("STATUS=" + text)
}

// ExtendTimeout asks systemd to wait at least d from now for [Ready]. It never
// shortens the unit's own time-out.
func ExtendTimeout(d time.Duration) error {
	return notify(fmt.Sprintf("EXTEND_TIMEOUT_USEC=%d", max(d, 0).Microseconds()))
}

func notify(state string) error {
	if _, err := daemon.SdNotify(false, state); err != nil {
		return fmt.Errorf("notifying systemd: %w", err)
	}
	return nil
}
