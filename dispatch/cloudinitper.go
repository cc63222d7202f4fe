//go:build linux

package dispatch

import (
	"bytes"
	"errors"
	"io"
	"os"
	"path/filepath"
	"sync"

	"golang.org/x/sys/unix"
)

// perCommand is the name of cloud-init's helper, which many bootcmd lists call.
const perCommand = "cloud-init-per"

// perScript stands in for it. It keeps its marks where cloud-init does, so that
// what ran once under cloud-init does not run again. As there, a command that
// fails counts as having run.
const perScript = `#!/bin/sh
usage() { echo "usage: cloud-init-per once|instance|always NAME COMMAND [ARGUMENT...]" >&2; exit 1; }
plain() { printf %s "$1" | tr "$2" _; }
[ $# -ge 3 ] || usage
case $2 in */*) echo "cloud-init-per: the name cannot hold a /" >&2; exit 1; esac
marks=${TEXTAR_ROOT%/}/var/lib/cloud
case $1 in
always) shift 2; exec "$@" ;;
once) ;;
instance) marks=$marks/instances/$(plain "${INSTANCE_ID:-none}" /) ;;
*) usage ;;
esac
mark=$marks/sem/bootper.$(plain "$2" -).$1
[ ! -e "$mark" ] || exit 0
mkdir -p "$marks/sem" || exit
shift 2
"$@"
status=$?
echo "$status" >"$mark" || exit
sync "$mark" "$marks/sem" 2>/dev/null
exit "$status"
`

// namesPer returns a test of text, which searches it only when first asked.
func namesPer(text []byte) func() bool {
	return sync.OnceValue(func() bool { return bytes.Contains(text, []byte(perCommand)) })
}

// callsPer reports whether a script may call the helper, itself or through
// another file of the bundle. Other scripts keep the fixed PATH.
func (e *executor) callsPer(script Content) bool {
	text, _ := io.ReadAll(script.Open()) // it has been read once already
	return namesPer(text)() || e.target.bundleNamesPer()
}

// providePer writes the helper beside a script, and returns the directory to add
// to its PATH. The script's path is as the interpreter sees it under chroot, if any.
func (e *executor) providePer(chroot, script string) (dir string, err error) {
	write := func(dir string) error {
		// A disk that was mounted over the state may have brought programs of its own.
		if err := errors.Join(os.RemoveAll(dir), os.MkdirAll(dir, 0o700)); err != nil {
			return err
		}
		return os.WriteFile(filepath.Join(dir, perCommand), []byte(perScript), 0o700)
	}
	dir = filepath.Join(filepath.Dir(script), e.scratch.name)
	// The script's directory is new and our own, and no link leads to it.
	if err := write(filepath.Join(chroot, dir)); err != nil {
		return "", err
	}
	// Many systems mount /run noexec.
	if chroot == "" && unix.Access(filepath.Join(dir, perCommand), unix.X_OK) != nil {
		if dir, err = filepath.Abs(filepath.Join(e.target.stateDir, "bin")); err == nil {
			err = write(dir)
		}
	}
	return dir, err
}
