#!/bin/bash
# Cross-compiles for aarch64, and runs the unit and lfq tests under qemu-user. It adds an
# architecture to the system, so it is meant for a Debian root that is thrown away afterwards.
set -euo pipefail
cd "$(dirname "$0")/../.."
dpkg --add-architecture arm64
apt-get update -qq
deploy/packages.sh cross
# Packages of headers alone are the same for every architecture.
mapfile -t packages < <(deploy/packages.sh --list build | sed -E '/cli11|json3/!s/-dev$/&:arm64/')
DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends \
  "${packages[@]}" lib{gtest,gmock}-dev:arm64 pkgconf:arm64 relacy-dev file >/dev/null

[[ -f build-aarch64/build.ninja ]] ||
  meson setup build-aarch64 --cross-file tests/system/aarch64.ini -Dtests=true -Dwerror=true \
    -Doptimization=1
deploy/build.sh build-aarch64 ringpipe tests/unit/unit_tests tests/lfq/lfq_tests
file build-aarch64/ringpipe
for tests in lfq/lfq_tests unit/unit_tests; do
  qemu-aarch64 "build-aarch64/tests/$tests" --gtest_brief=1
done
