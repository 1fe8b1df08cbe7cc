#!/bin/bash
# Checks that are too slow for CI, or need podman, QEMU or the network. They run as root.
# Arguments go to pytest, as in: run.sh -k soak
set -euo pipefail
cd "$(dirname "$0")/../.."
deploy/packages.sh build drivers test deb system cluster
command -v npm >/dev/null || deploy/packages.sh npm
deploy/build.sh build ringpipe
exec /usr/bin/python3 -m pytest -s tests/system "$@"
