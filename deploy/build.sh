#!/bin/bash
# usage: build.sh DIRECTORY [-DOPTION=VALUE]... [TARGET]...
# Builds in that folder of the tree, whatever another script has configured there before.
set -euo pipefail
cd "$(dirname "$0")/.."
directory=${1:?usage: build.sh DIRECTORY [-DOPTION=VALUE]... [TARGET]...}
options=() targets=()
for argument in "${@:2}"; do
  if [[ $argument == -D* ]]; then options+=("$argument"); else targets+=("$argument"); fi
done

quietly() {
  local output
  output=$("$@" 2>&1) || { echo "$output" >&2 && return 1; }
}

if [[ ! -f $directory/build.ninja ]]; then
  quietly meson setup "$directory" "${options[@]}"
elif ((${#options[@]})); then
  quietly meson configure "$directory" "${options[@]}"
fi
# Ninja brings the list of targets up to date first; `meson compile` would not.
quiet=(--quiet)
[[ -t 2 ]] && quiet=()
ninja "${quiet[@]}" -j "$(nproc)" -C "$directory" "${targets[@]}" >&2
