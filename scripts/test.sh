#!/usr/bin/env bash
# Installs what is missing, then runs the type checker, the linter and the tests: all, or the files given.
set -euo pipefail
cd "$(dirname "$0")/.."

mapfile -t packages <scripts/test-packages.txt
bash scripts/install-packages.sh "${packages[@]}"
bash scripts/build.sh
npm run --silent lint
shellcheck .ci/run scripts/*.sh

cluster=$(mktemp -d -t blockgate-ceph.XXXXXX)
trap 'bash scripts/ceph-cluster.sh stop "$cluster"; rm -rf "$cluster"' EXIT
# memstore can crash when one thread trims a snapshot while another changes the map that it walks.
CEPH_ONE_THREAD=1 bash scripts/ceph-cluster.sh start "$cluster" >/dev/null
export BLOCKGATE_TEST_CEPH_CONF=$cluster/ceph.conf

files=("$@")
((${#files[@]} > 0)) || mapfile -t files < <(find test -name '*.test.js' | sort)
# One file more than there are cores, since many tests wait out a timeout.
node --test --test-reporter=spec --test-concurrency="${TEST_CONCURRENCY:-$(($(nproc) + 1))}" --test-timeout="${TEST_TIMEOUT_MS:-900000}" "${files[@]}"
