#!/bin/bash
# usage: build.sh NINJA_ARGUMENT...
# Builds in build-fuzz, with libFuzzer's instrumentation, AddressSanitizer and UBSan.
set -euo pipefail
cd "$(dirname "$0")/../.."

[[ -f build-fuzz/build.ninja ]] || CXX=clang++ meson setup build-fuzz -Dfuzzers=true -Doptimization=1 \
  -Ddebug=false -Db_sanitize=address,undefined -Db_lundef=false -Dwerror=true \
  -Dcpp_args='-fsanitize=fuzzer-no-link -fno-sanitize-recover=all' >/dev/null
exec ninja --quiet -C build-fuzz "$@"
