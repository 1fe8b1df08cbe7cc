#!/bin/bash
# usage: run.sh [lfq] [--only PATTERN] [--runs N] [--chart FILE.svg]
# Builds and runs the daemon's benchmarks, or lfq's. The daemon's need root and two idle CPUs: they
# make network namespaces, and reserve 1.5 GiB of huge pages for a while.
set -euo pipefail
root=$(cd "$(dirname "$0")/../.." && pwd)
"$root/deploy/packages.sh" build drivers test peers bench
[[ -f $root/build/build.ninja ]] || meson setup "$root/build" "$root" >&2
meson configure "$root/build" -Dbenchmarks=true >&2

if [[ ${1:-} == lfq ]]; then
  meson compile -C "$root/build" lfq_bench >&2
  exec /usr/bin/python3 "$root/tests/bench/lfq_report.py" "$root/build/tests/bench/lfq/lfq_bench" "${@:2}"
fi
meson compile -C "$root/build" ringpipe ringpipe_on_rte_ring >&2
exec /usr/bin/python3 "$root/tests/bench/report.py" "$@"
