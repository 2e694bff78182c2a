#!/usr/bin/env bash
# Runs the type checker, the linters and the tests: all, or the files given. It installs what it can, and ends by
# listing what it left out; in CI that is a failure. With --quick it uses no root, Ceph or guest, and installs only
# npm's packages.
set -euo pipefail
cd "$(dirname "$0")/.."

unset BLOCKGATE_TEST_QUICK BLOCKGATE_TEST_CEPH_CONF
if [[ ${1:-} == --quick ]]; then
  export BLOCKGATE_TEST_QUICK=1
  shift
fi

work=$(mktemp -d -t blockgate-test.XXXXXX)
export BLOCKGATE_TEST_LEFT_OUT=$work/left-out
touch "$BLOCKGATE_TEST_LEFT_OUT"

finish() {
  [[ ! -d $work/ceph ]] || bash scripts/ceph-cluster.sh stop "$work/ceph"
  sort -u "$BLOCKGATE_TEST_LEFT_OUT" | awk -F '\t' '
    $1 != need { need = $1; printf "%sLEFT OUT, for want of %s:", NR == 1 ? "\n" : "\n\n", need }
    { printf " %s", $2 }
    END { if (NR > 0) print "" }' | fold -s -w 120 >&2
  rm -rf "$work"
}
trap finish EXIT

leave_out() {
  printf '%s\t%s\n' "$1" "$2" >>"$BLOCKGATE_TEST_LEFT_OUT"
  [[ -z ${CI:-} || -n ${BLOCKGATE_TEST_QUICK:-} ]]
}

if [[ -z ${BLOCKGATE_TEST_QUICK:-} ]]; then
  mapfile -t packages <scripts/test-packages.txt
  bash scripts/install-packages.sh "${packages[@]}" || leave_out 'the right to install them' "Debian's packages"
fi
bash scripts/build.sh
npm run --silent lint
if command -v shellcheck >/dev/null; then
  shellcheck .ci/run scripts/*.sh
else
  leave_out shellcheck 'the check of the shell scripts'
fi

if [[ -z ${BLOCKGATE_TEST_QUICK:-} ]] && command -v ceph-mon ceph-osd rbd | wc -l | grep -qx 3; then
  # memstore can crash when one thread trims a snapshot while another changes the map that it walks.
  CEPH_ONE_THREAD=1 bash scripts/ceph-cluster.sh start "$work/ceph" >/dev/null
  export BLOCKGATE_TEST_CEPH_CONF=$work/ceph/ceph.conf
fi

files=("$@")
((${#files[@]} > 0)) || mapfile -t files < <(find test -name '*.test.js' | sort)
# Debian keeps tools such as sfdisk, which need no root, out of other users' paths.
export PATH=$PATH:/usr/sbin:/sbin
# More files than there are cores, since many tests wait out a timeout. Ceph and the guest leave room for only one.
concurrency=${TEST_CONCURRENCY:-$(($(nproc) + 1 + 2 * ${BLOCKGATE_TEST_QUICK:-0}))}
node --test --test-reporter=spec --test-concurrency="$concurrency" --test-timeout="${TEST_TIMEOUT_MS:-900000}" "${files[@]}"
