#!/bin/bash
# usage: run.sh [quick]
# Installs what is missing, builds everything with warnings as errors, and runs the tests.
# With "quick", only those that need no network namespace, browser or second build.
set -uo pipefail
cd "$(dirname "$0")/.." || exit
source tests/tally.sh

[[ $* == "" || $* == quick ]] || { echo "usage: run.sh [quick]" >&2 && exit 2; }

# usage: build DIRECTORY MESON_OPTION...
# shellcheck disable=SC2317  # check calls it
build() {
  deploy/build.sh "$@" -Dtests=true -Dbenchmarks=false -Dwerror=true
}

end_to_end() {
  suite "end to end" /usr/bin/python3 -m pytest -q -rfEs --junitxml="$report" "$@"
}

gtest() {
  suite "$1" "$2" --gtest_brief=1 --gtest_output="xml:$report"
}

check "packages" deploy/packages.sh build drivers test || finish
check "build" build build || finish
gtest "lfq" build/tests/lfq/lfq_tests
gtest "stages and plan" build/tests/unit/unit_tests
gtest "reloads" build/tests/unit/reload_tests
if [[ $* == quick ]]; then
  end_to_end tests/e2e/test_{config,files,layers,release}.py
  finish
fi
# The next checks leave a core idle, so a later build begins there. That build reports any error.
nice -n 19 tests/fuzz/build.sh -j 1 ringpipe &>/dev/null &
early_build=$!
end_to_end
check "lfq under the model checker" build/tests/model/lfq_model
check "lfq under every schedule within a bound" build/tests/model/lfq_schedules
[[ -z $(jobs -rp) ]] || kill "$early_build"
wait "$early_build"

export UBSAN_OPTIONS=halt_on_error=1:print_stacktrace=1
for sanitizer in thread address,undefined; do
  directory=build-lfq-${sanitizer%,*}
  check "build lfq with -fsanitize=$sanitizer" \
    build "$directory" -Ddaemon=false -Db_sanitize="$sanitizer" &&
    gtest "lfq with -fsanitize=$sanitizer" "$directory/tests/lfq/lfq_tests"
done

check "fuzzers, briefly" tests/fuzz/run.sh 5

# The fuzzers' build has most of the daemon already. Reports end it with a status that no test expects.
check "build the daemon with -fsanitize=address,undefined" tests/fuzz/build.sh ringpipe &&
  RINGPIPE=build-fuzz/ringpipe ASAN_OPTIONS=exitcode=99 UBSAN_OPTIONS=$UBSAN_OPTIONS:exitcode=99 \
    LSAN_OPTIONS=suppressions=$PWD/tests/system/leaks.supp:print_suppressions=0 \
    end_to_end tests/e2e/test_{files,file_meaning,cutoff,reassembly}.py -k "not expands_without_end"
finish
