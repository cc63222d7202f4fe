#!/bin/sh
# Runs every fuzz target for FUZZTIME (3m), LANES (2) of them at a time, and
# prints a line for each. A finding is left in its package's testdata/fuzz.
set -eu
cd "$(dirname "$0")/../../.."

if [ $# -eq 2 ]; then
	# Go's fuzzer sometimes reports the end of its own time as a failure.
	if out=$(go test -run '^$' -fuzz "^$2\$" -fuzztime "${FUZZTIME:-3m}" -fuzzminimizetime 1x -parallel 1 "$1" 2>&1) ||
		echo "$out" | grep -A 1 '^--- FAIL' | grep -qx ' *context deadline exceeded'; then
		echo "ok   $1 $2 $(echo "$out" | grep -o 'execs: [0-9]*' | tail -n 1)"
		exit
	fi
	printf 'FAIL %s %s\n%s\n' "$1" "$2" "$(echo "$out" | tail -n 30)"
	exit 1
fi

grep -r --include='*_test.go' -o '^func Fuzz[A-Za-z0-9]*' . | sed 's|/[^/]*:func | |' | sort |
	xargs -n 2 -P "${LANES:-2}" internal/test/torture/fuzz.sh
