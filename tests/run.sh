#!/bin/bash
# Installs what is missing, builds everything with warnings as errors, and runs the tests.
set -uo pipefail
cd "$(dirname "$0")/.." || exit
source tests/tally.sh

# usage: build DIRECTORY MESON_OPTION...
# shellcheck disable=SC2317  # check calls it
build() {
  local verb=setup
  [[ -f $1/build.ninja ]] && verb=configure
  meson "$verb" "$@" -Dtests=true -Dwerror=true >/dev/null && ninja --quiet -j "$(nproc)" -C "$1"
}

gtest() {
  suite "$1" "$2" --gtest_brief=1 --gtest_output="xml:$report"
}

check "packages" deploy/packages.sh build drivers test || finish
check "build" build build || finish
gtest "lfq" build/tests/lfq/lfq_tests
check "lfq under the model checker" build/tests/model/lfq_model
check "the model checker catches weakened orderings" \
  /usr/bin/python3 tests/model/weaken.py build/tests/model/lfq_model
gtest "stages and plan" build/tests/unit/unit_tests
suite "end to end" /usr/bin/python3 -m pytest -q -rfEs --junitxml="$report"

export UBSAN_OPTIONS=halt_on_error=1:print_stacktrace=1
for sanitizer in thread address,undefined; do
  directory=build-lfq-${sanitizer%,*}
  check "build lfq with -fsanitize=$sanitizer" \
    build "$directory" -Ddaemon=false -Db_sanitize="$sanitizer" &&
    gtest "lfq with -fsanitize=$sanitizer" "$directory/tests/lfq/lfq_tests"
done

check "fuzzers, briefly" tests/fuzz/run.sh 5
finish
