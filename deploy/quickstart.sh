#!/bin/bash
# Installs what is missing, builds ringpipe and runs the demo. Options go to the demo
# (--duration 10); a command is run instead of it (run -r in.pcap -w out.pcap).
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)

"$root/deploy/packages.sh" build drivers
"$root/deploy/build.sh" build ringpipe

[[ ${1:--} != -* ]] || set -- demo "$@"
exec "$root/build/ringpipe" "$@"
