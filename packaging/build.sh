#!/bin/sh
# Usage: build.sh deb|rpm DIR ARCH...
#
# Writes a package for each architecture (amd64, arm64) into DIR. VERSION in the
# environment takes the place of the version that git gives.
set -eu

nfpm=github.com/goreleaser/nfpm/v2/cmd/nfpm@v2.48.0

if [ $# -lt 3 ]; then
	echo "usage: build.sh deb|rpm DIR ARCH..." >&2
	exit 2
fi
format=$1
mkdir -p "$2"
out=$(cd "$2" && pwd)
shift 2
cd "$(dirname "$0")/.."

# Three commits after v1.2.0 is 1.2.0+3.gHASH, which dpkg and rpm both sort
# after 1.2.0. A pre-release's hyphen becomes the ~ that sorts before it.
if [ -z "${VERSION:-}" ]; then
	VERSION=$(git describe --tags --match 'v[0-9]*' 2>/dev/null ||
		git log -1 --format="0.0.0-$(git rev-list --count HEAD 2>/dev/null)-g%h" 2>/dev/null ||
		echo 0.0.0)
fi
VERSION=$(echo "${VERSION#v}" | sed -E 's/-([0-9]+)-(g[0-9a-f]+)$/+\1.\2/; s/-/~/g')
SOURCE_DATE_EPOCH=${SOURCE_DATE_EPOCH:-$(git log -1 --format=%ct 2>/dev/null || date +%s)}
export VERSION SOURCE_DATE_EPOCH

stage=$(mktemp -d)
trap 'rm -rf "$stage"' EXIT
cp -R packaging/. systemd/*.service systemd/*.timer "$stage"
mkdir "$stage/doc"
cp -R README.md docs "$stage/doc"
chmod -R u=rwX,go=rX "$stage/doc"
gzip -9n "$stage/textar-agent.8"

compile() { packaging/compile.sh "$stage/textar-agent"; }

compile
for shell in bash zsh fish; do
	"$stage/textar-agent" completion $shell >"$stage/completion.$shell"
done

for arch; do
	(export GOOS=linux GOARCH="$arch" && compile)
	(cd "$stage" && ARCH=$arch go run $nfpm package --packager "$format" --target "$out")
done
