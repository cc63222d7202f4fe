// Package cloudinitper stands in for cloud-init-per, which many bootcmd lists call.
package cloudinitper

import (
	"strings"

	"github.com/textaragent/textar-agent/dispatch"
)

// Register puts the program on the PATH of the scripts that call it.
func Register(r *dispatch.Registry) {
	r.Provide("cloud-init-per", func(instanceID string) []byte {
		// The marks go by the id as the platform gives it, and not by its safe form in the environment.
		return []byte(strings.Replace(script, "@ID@", strings.ReplaceAll(instanceID, "'", `'\''`), 1))
	})
}

// script keeps its marks where cloud-init does, so that
// what ran once under cloud-init does not run again. As there, a command that
// fails counts as having run.
const script = `#!/bin/sh
id='@ID@'
usage() { echo "usage: cloud-init-per once|instance|always NAME COMMAND [ARGUMENT...]" >&2; exit 1; }
plain() { printf %s "$1" | tr "$2" _; }
[ $# -ge 3 ] || usage
case $2 in */*) echo "cloud-init-per: the name cannot hold a /" >&2; exit 1; esac
marks=${TEXTAR_ROOT%/}/var/lib/cloud
case $1 in
always) shift 2; exec "$@" ;;
once) ;;
instance) marks=$marks/instances/$(plain "${id:-none}" /) ;;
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
