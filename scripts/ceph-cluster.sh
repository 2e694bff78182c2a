#!/usr/bin/env bash
# A Ceph cluster of one monitor and one or more OSDs on loopback, with cephx and a pool named rbd, for tests and trials.
set -euo pipefail

usage() {
  cat >&2 <<'TEXT'
usage: ceph-cluster.sh COMMAND [DIR]        DIR defaults to .work/ceph
  start       create or restart the cluster, and print the CEPH_CONF to use
  stop        stop it
  stop-osd    stop one OSD: number 0, or CEPH_OSD_ID
  kill-osd    end it with SIGKILL
  start-osd   start it again (needs CEPH_STORE=bluestore, since memstore keeps nothing)
  freeze-osd  suspend it with SIGSTOP
  thaw-osd    let it go on
These count when a cluster is created:
CEPH_OSDS=3 runs three OSDs, not one. Pools then keep three copies, and work while two OSDs do.
CEPH_STORE=memstore (the default) holds data in memory; bluestore keeps it in DIR.
CEPH_ONE_THREAD=1 runs each OSD's operations one at a time.
CEPH_SETTINGS holds more lines for the [global] section of ceph.conf.
At any start, CEPH_MANAGER=1 also runs a manager, which `ceph df` and pool quotas need.
TEXT
  exit 2
}

scripts=$(dirname "$(realpath "$0")")
action=${1:-start}
dir=$(realpath -m -- "${2:-$scripts/../.work/ceph}")
export CEPH_CONF=$dir/ceph.conf
unset CEPH_ARGS

fail() {
  echo "ceph-cluster.sh: $1" >&2
  exit 2
}

# A daemon is TYPE.ID. The first of each type keeps its files under the bare type, as in osd.pid.
path_of() {
  echo "$dir/${1%.[a0]}"
}

osds() {
  local id
  for ((id = 0; ; id++)); do
    [[ -d $(path_of "osd.$id") ]] || return 0
    echo "osd.$id"
  done
}

chosen_osd() {
  local osd=osd.${CEPH_OSD_ID:-0}
  [[ -d $(path_of "$osd") ]] || fail "the cluster in $dir has no $osd"
  echo "$osd"
}

# A pid file may be older than a reboot, so the process must also prove to be ours.
pid_of() {
  local pid
  pid=$(cat "$(path_of "$1").pid" 2>/dev/null) && grep -qsF -- "$CEPH_CONF" "/proc/$pid/cmdline" && echo "$pid"
}

start_daemon() {
  pid_of "$1" >/dev/null ||
    "ceph-${1%.*}" --conf "$CEPH_CONF" --id "${1#*.}" --pid-file "$(path_of "$1").pid" >>"$dir/start.log" 2>&1
}

signal_daemon() {
  local pid
  pid=$(pid_of "$1") || fail "$1 is not running"
  kill "-$2" "$pid"
}

stop_daemon() {
  local pid
  pid=$(pid_of "$1") || return 0
  kill "-${2:-TERM}" "$pid"
  kill -CONT "$pid" 2>/dev/null || true
  # Its files stay locked until the last thread has gone.
  while grep -qs '^State:\s*[^ZX[:space:]]' "/proc/$pid"/task/*/status; do sleep 0.05; done
}

stop_all() {
  for daemon in mgr.a $(osds) mon.a; do stop_daemon "$daemon"; done
}

# Runs a function for all OSDs at once.
for_each_osd() {
  local osd job jobs=() status=0
  for osd in $(osds); do
    "$1" "$osd" &
    jobs+=($!)
  done
  for job in "${jobs[@]}"; do wait "$job" || status=$?; done
  return "$status"
}

any_osd_runs() {
  local osd
  for osd in $(osds); do pid_of "$osd" >/dev/null && return; done
  return 1
}

wait_for_osds() {
  local count deadline=$((SECONDS + 120))
  count=$(osds | wc -l)
  until [[ $(timeout 60 ceph osd stat) == *" $count up"* ]]; do
    ((SECONDS < deadline)) || return 1
    sleep 0.5
  done
}

write_config() {
  local store=${CEPH_STORE:-memstore} memory_bytes=0 copies=$(($3 < 3 ? $3 : 3))
  [[ $store != memstore ]] || memory_bytes=$((16 << 30))
  cat >"$CEPH_CONF" <<TEXT
[global]
fsid = $1
mon_host = [v2:127.0.0.1:$2]
public_addr = 127.0.0.1
cluster_addr = 127.0.0.1
keyring = $dir/keyring
run_dir = $dir
crash_dir = $dir
admin_socket =
log_file = $dir/\$type.log
mon_cluster_log_file = $dir/cluster.log
mon_data = $dir/mon
mgr_data = $dir
mgr_initial_modules =
osd_data = $dir/\$name
osd_objectstore = $store
# memstore miscounts its bytes under parallel load. Once it is emptied the count can go below zero, and the
# OSD then takes itself for full and blocks every write. With this, it adds up its objects instead.
fake_statfs_for_testing = $memory_bytes
# 0 leaves the choice to Ceph.
osd_op_num_shards = ${CEPH_ONE_THREAD:-0}
osd_op_num_threads_per_shard = ${CEPH_ONE_THREAD:-0}
bluestore_block_size = $((32 << 30))
osd_pool_default_size = $copies
osd_pool_default_min_size = $((copies - copies / 2))
osd_pool_default_pg_num = 8
osd_pool_default_pg_autoscale_mode = off
# All OSDs share a host, so each counts as a place for a copy and as a witness of another's failure.
osd_crush_chooseleaf_type = 0
mon_osd_reporter_subtree_level = osd
# An OSD may fail any number of times, and catches up at full speed.
osd_max_markdown_count = 1000000
osd_recovery_sleep_hdd = 0
# On Ceph 16 a lone OSD that outsleeps its read lease stays laggy for good. With no rival, it can have a long one.
osd_pool_default_read_lease_ratio = $(($3 == 1 ? 100 : 0)).8
# One copy of everything is all that one OSD can hold, and no cause for a warning here.
mon_allow_pool_size_one = true
mon_warn_on_pool_no_redundancy = false
mon_warn_on_msgr2_not_enabled = false
mon_mgr_mkfs_grace = 86400
mon_allow_pool_delete = true
mon_data_avail_warn = 1
mon_data_avail_crit = 1
auth_allow_insecure_global_id_reclaim = false
# Pools, snapshots and fencing wait for the monitor, which by default gathers changes for a second.
paxos_propose_interval = 0.02
paxos_min_wait = 0.01
${CEPH_SETTINGS:-}
[osd]
log_file = $dir/\$name.log
[osd.0]
osd_data = $dir/osd
log_file = $dir/osd.log
[client]
log_file = /dev/null
TEXT
}

add_key() {
  local name=$1
  shift
  ceph-authtool "$dir/keyring" --gen-key --name "$name" "$@"
}

create_osd() {
  local uuid
  uuid=$(cat /proc/sys/kernel/random/uuid)
  timeout 60 ceph osd new "$uuid" "${1#*.}" >/dev/null
  ceph-osd --mkfs --id "${1#*.}" --osd-uuid "$uuid" >>"$dir/start.log" 2>&1
  start_daemon "$1"
}

create() {
  local fsid port id
  fsid=$(cat /proc/sys/kernel/random/uuid)
  port=$(node -e 'const s = net.createServer().listen(0, "127.0.0.1", () => { console.log(String(s.address().port)); s.close(); })')
  for daemon in $(osds) mon.a; do rm -rf "$(path_of "$daemon")"; done
  rm -f "$dir/keyring"
  mkdir -p "$dir/mon"
  write_config "$fsid" "$port" "$1"
  ceph-authtool --create-keyring "$dir/keyring" >/dev/null
  add_key mon. --cap mon 'allow *'
  add_key client.admin --cap mon 'allow *' --cap osd 'allow *' --cap mgr 'allow *'
  add_key mgr.a --cap mon 'allow profile mgr' --cap osd 'allow *'
  for ((id = 0; id < $1; id++)); do
    mkdir "$(path_of "osd.$id")"
    add_key "osd.$id" --cap mon 'allow profile osd' --cap mgr 'allow profile osd' --cap osd 'allow *'
  done
  monmaptool --create --clobber --fsid "$fsid" --addv a "[v2:127.0.0.1:$port]" "$dir/monmap" >/dev/null
  ceph-mon --mkfs --id a --monmap "$dir/monmap" --keyring "$dir/keyring"
  start_daemon mon.a
  for_each_osd create_osd
  # The pool would work with an OSD missing, but could not spare another.
  (($1 == 1)) || wait_for_osds
  timeout 60 ceph osd pool create rbd >>"$dir/start.log" 2>&1
  timeout 120 rbd pool init rbd
}

start() {
  local count=${CEPH_OSDS:-1}
  [[ $count =~ ^[1-9]$ ]] || fail "CEPH_OSDS must be from 1 to 9, not '$count'"
  bash "$scripts/install-packages.sh" ceph-mon ceph-osd ceph-common ${CEPH_MANAGER:+ceph-mgr}
  trap '((BASH_SUBSHELL > 0)) || { echo "The cluster did not start; see the logs in $dir" >&2; stop_all; }' ERR
  set -o errtrace
  if [[ ! -e $CEPH_CONF ]] || { grep -q 'objectstore = memstore' "$CEPH_CONF" && ! any_osd_runs; }; then
    stop_all
    create "$count"
  else
    count=$(osds | wc -l)
    [[ ${CEPH_OSDS:-$count} == "$count" ]] ||
      fail "the cluster in $dir was made with CEPH_OSDS=$count; stop it and remove that folder, or name another"
    start_daemon mon.a
    for_each_osd start_daemon
    timeout 120 rbd ls >/dev/null
  fi
  [[ -z ${CEPH_MANAGER:-} ]] || start_daemon mgr.a
  printf 'export CEPH_CONF=%q\n' "$CEPH_CONF"
}

[[ $action != *-osd ]] || osd=$(chosen_osd)
case $action in
  start) start ;;
  stop) stop_all ;;
  stop-osd) stop_daemon "$osd" ;;
  kill-osd) stop_daemon "$osd" KILL ;;
  start-osd) start_daemon "$osd" ;;
  freeze-osd) signal_daemon "$osd" STOP ;;
  thaw-osd) ! pid_of "$osd" >/dev/null || signal_daemon "$osd" CONT ;;
  *) usage ;;
esac
