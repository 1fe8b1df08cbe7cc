#!/bin/bash
# usage: run.sh [lfq] [--only PATTERN] [--runs N] [--chart FILE.svg]
#        run.sh suricata [--runs N] [--clones N]
# Builds and runs the daemon's benchmarks, or lfq's, or measures what a Suricata is spared. The daemon's
# need root and two idle CPUs: they make network namespaces, and reserve 1.5 GiB of huge pages for a while.
set -euo pipefail
root=$(cd "$(dirname "$0")/../.." && pwd)

if [[ ${1:-} == suricata ]]; then
  "$root/deploy/packages.sh" build drivers test
  [[ -n ${RINGPIPE:-} ]] || "$root/deploy/build.sh" build ringpipe
  exec /usr/bin/python3 "$root/tests/bench/suricata_report.py" "${@:2}"
fi

"$root/deploy/packages.sh" build drivers test peers bench
if [[ ${1:-} == lfq ]]; then
  "$root/deploy/build.sh" build -Dbenchmarks=true tests/bench/lfq/lfq_bench
  exec /usr/bin/python3 "$root/tests/bench/lfq_report.py" "$root/build/tests/bench/lfq/lfq_bench" "${@:2}"
fi
"$root/deploy/build.sh" build -Dbenchmarks=true ringpipe tests/bench/{ringpipe_on_rte_ring,flood,datagrams}
exec /usr/bin/python3 "$root/tests/bench/report.py" "$@"
