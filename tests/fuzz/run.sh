#!/bin/bash
# usage: run.sh SECONDS [parser|reader|loader|tls|quic|index|anonymize|kubernetes]...
# Builds the libFuzzer targets under AddressSanitizer and UBSan, and runs each for that long.
set -euo pipefail
cd "$(dirname "$0")/../.."
seconds=${1:?usage: run.sh SECONDS [TARGET]...}
targets=("${@:2}")
((${#targets[@]})) || targets=(parser reader loader tls quic index anonymize kubernetes)
build="build-fuzz"

programs=("${targets[@]/#/tests/fuzz/}")
tests/fuzz/build.sh "${programs[@]/%/_fuzzer}"
for target in "${targets[@]}"; do
  corpus=$build/corpus/$target
  [[ -d $corpus ]] || /usr/bin/python3 tests/fuzz/seeds.py "$target" "$corpus"
  "$build/tests/fuzz/${target}_fuzzer" "$corpus" -seed=1 -max_total_time="$seconds" -max_len=4096 \
    -timeout=10 -artifact_prefix="$build/" 2>"$build/$target.log" ||
    { tail -n 60 "$build/$target.log" && exit 1; }
  echo "$target: $(tail -n 1 "$build/$target.log")"
done
