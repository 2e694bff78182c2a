#!/usr/bin/env bash
# Installs the peers, builds, and runs the benchmark. --help lists its options.
set -euo pipefail
cd "$(dirname "$0")/.."

bash scripts/install-packages.sh cryptsetup-bin fio fuse3 gnutls-bin libdeflate0 libnbd-bin nbd-server nbdkit qemu-block-extra qemu-system-common qemu-utils rbd-fuse
bash scripts/build.sh
exec node scripts/bench/main.js "$@"
