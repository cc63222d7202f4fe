#!/bin/sh
# Usage: compile.sh FILE
#
# Builds the stripped static command as it is shipped. VERSION in the environment
# is what --version prints.
set -eu

case ${1:?usage: compile.sh FILE} in
/*) out=$1 ;;
*) out=$PWD/$1 ;;
esac
cd "$(dirname "$0")/.."

# No source needs HTTP/2.
CGO_ENABLED=0 exec go build -tags nethttpomithttp2 -trimpath -buildvcs=false \
	-ldflags "-s -w -X main.version=${VERSION:-}" -o "$out" ./cmd/textar-agent
