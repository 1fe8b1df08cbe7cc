#!/bin/bash
# Installs what is missing from the given groups of packages.txt; with --list, prints them.
set -euo pipefail

packages_in() {
  awk -v wanted=" $* " '
    /^#/ { next }
    /^\[/ { gsub(/[][]/, ""); chosen = index(wanted, " " $0 " "); next }
    chosen { for (i = 1; i <= NF; i++) print $i }' "$(dirname "$0")/packages.txt"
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

as_root=()
if ((EUID != 0)); then
  command -v sudo >/dev/null || { echo "install these as root: ${missing[*]}" >&2 && exit 1; }
  as_root=(sudo)
fi
echo "installing ${missing[*]}" >&2
"${as_root[@]}" apt-get update -qq >&2
"${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
  apt-get install -y -qq --no-install-recommends "${missing[@]}" </dev/null >&2
