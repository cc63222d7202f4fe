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
module=$(go list -m)

# Inlining makes the binary a tenth larger, and most of the code runs only once.
# So it is kept for the packages that every byte or every file goes through.
set -- -gcflags=all=-l
for hot in runtime internal/abi internal/bytealg internal/byteorder internal/runtime/... internal/stringslite internal/sync \
	sync/... bufio bytes strings unicode/utf8 math/bits encoding/base64 encoding/binary compress/bzip2 \
	crypto/internal/fips140/edwards25519/... golang.org/x/crypto/scrypt golang.org/x/crypto/blowfish \
	github.com/klauspost/compress/... github.com/ulikunitz/xz/lzma github.com/andybalholm/brotli \
	"$module/textar" "$module/internal/files/layout" "$module/internal/files/rootfs"; do
	set -- "$@" "-gcflags=$hot="
done

# No source needs HTTP/2.
CGO_ENABLED=0 exec go build "$@" -tags nethttpomithttp2 -trimpath -buildvcs=false \
	-ldflags "-s -w -funcalign=8 -X main.version=${VERSION:-}" -o "$out" ./cmd/textar-agent
