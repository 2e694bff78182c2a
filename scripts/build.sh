#!/usr/bin/env bash
# Installs the npm packages if the lock file is newer than they are, and compiles, which checks the types.
set -euo pipefail
cd "$(dirname "$0")/.."

[[ node_modules/.package-lock.json -nt package-lock.json ]] || npm ci --no-audit --no-fund >&2
rm -rf dist
npx tsc
