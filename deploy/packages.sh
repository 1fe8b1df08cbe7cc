#!/bin/bash
# Installs what is missing from the given groups of packages.txt; with --list, prints them.
set -euo pipefail

as_root() {
  if ((EUID == 0)); then
    "$@"
  else
    command -v sudo >/dev/null || { echo "run this as root: $*" >&2 && exit 1; }
    sudo "$@"
  fi
}

dpdk_abi() {
  { dpkg-query -W -f '${Depends}' libdpdk-dev | grep . || apt-cache depends libdpdk-dev || true; } 2>/dev/null |
    sed -n 's/.*librte-eal\([0-9]*\).*/\1/p' | sed -n 1p
}

abi=$(dpdk_abi)
if [[ -z $abi ]]; then
  as_root apt-get update -qq >&2
  abi=$(dpdk_abi)
fi

packages_in() {
  awk -v wanted=" $* " '
    /^#/ { next }
    /^\[/ { gsub(/[][]/, ""); chosen = index(wanted, " " $0 " "); next }
    chosen { for (i = 1; i <= NF; i++) print $i }' "$(dirname "$0")/packages.txt" | sed "s/@/$abi/"
}

if [[ ${1:-} == --list ]]; then
  packages_in "${@:2}"
  exit
fi

missing=()
for package in $(packages_in "$@"); do
  [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] ||
    missing+=("$package")
done
((${#missing[@]})) || exit 0

echo "installing ${missing[*]}" >&2
as_root apt-get update -qq >&2
as_root env DEBIAN_FRONTEND=noninteractive \
  apt-get install -y -qq --no-install-recommends "${missing[@]}" </dev/null >&2
