#!/usr/bin/env bash
# Serves a sparse demo file, and says how to attach it.
set -euo pipefail
cd "$(dirname "$0")/.."

bash scripts/build.sh
mkdir -p .work
[[ -e .work/demo.img ]] || truncate --size 1G .work/demo.img
if (($# > 0)); then
  echo 'With options of your own, use the address that the log names in place of 127.0.0.1.'
fi
cat <<'TEXT'
Serving .work/demo.img (1 GiB, sparse) until Ctrl-C. From another terminal:

  nbdinfo nbd://127.0.0.1/demo
  qemu-io -f raw -c 'write -P 7 0 1M' -c 'read -P 7 0 1M' nbd://127.0.0.1/demo
  sudo modprobe nbd && sudo nbd-client 127.0.0.1 /dev/nbd0 -N demo     # detach: sudo nbd-client -d /dev/nbd0

TEXT
# Away from a terminal the gateway logs JSON, which would bury the lines above.
[[ -t 2 ]] || exec 2> >(exec node_modules/.bin/pino-pretty --ignore pid,hostname --hideObject --no-colorize >&2)
exec node bin/blockgate.cjs serve demo=.work/demo.img "$@"
