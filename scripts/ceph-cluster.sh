#!/usr/bin/env bash
# A Ceph cluster of one monitor and one OSD on loopback, with cephx and a pool named rbd, for tests and trials.
set -euo pipefail

usage() {
  cat >&2 <<'TEXT'
usage: ceph-cluster.sh COMMAND [DIR]        DIR defaults to .work/ceph
  start       create or restart the cluster, and print the CEPH_CONF to use
  stop        stop it
  stop-osd    stop the OSD alone
  start-osd   start it again (needs CEPH_STORE=bluestore, since memstore keeps nothing)
CEPH_STORE=memstore (the default) holds data in memory; bluestore keeps it in DIR.
CEPH_MANAGER=1 also runs a manager, which `ceph df` and pool quotas need.
CEPH_ONE_THREAD=1 runs the OSD's operations one at a time.
TEXT
  exit 2
}

scripts=$(dirname "$(realpath "$0")")
action=${1:-start}
dir=$(realpath -m -- "${2:-$scripts/../.work/ceph}")
export CEPH_CONF=$dir/ceph.conf
unset CEPH_ARGS

# A pid file may be older than a reboot, so the process must also prove to be ours.
pid_of() {
  local pid
  pid=$(cat "$dir/$1.pid" 2>/dev/null) && grep -qsF -- "$CEPH_CONF" "/proc/$pid/cmdline" && echo "$pid"
}

start_daemon() {
  pid_of "$1" >/dev/null || "ceph-$1" --conf "$CEPH_CONF" --id "$2" --pid-file "$dir/$1.pid" >>"$dir/start.log" 2>&1
}

stop_daemon() {
  local pid
  pid=$(pid_of "$1") || return 0
  kill -TERM "$pid"
  kill -CONT "$pid" 2>/dev/null || true
  while pid_of "$1" >/dev/null; do sleep 0.05; done
}

stop_all() {
  for daemon in mgr osd mon; do stop_daemon "$daemon"; done
}

write_config() {
  local store=${CEPH_STORE:-memstore} memory_bytes=0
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
osd_data = $dir/osd
osd_objectstore = $store
# memstore miscounts its bytes under parallel load. Once it is emptied the count can go below zero, and the
# OSD then takes itself for full and blocks every write. With this, it adds up its objects instead.
fake_statfs_for_testing = $memory_bytes
# 0 leaves the choice to Ceph.
osd_op_num_shards = ${CEPH_ONE_THREAD:-0}
osd_op_num_threads_per_shard = ${CEPH_ONE_THREAD:-0}
bluestore_block_size = $((32 << 30))
# One copy of everything is all that one OSD can hold, and no cause for a warning here.
osd_pool_default_size = 1
osd_pool_default_pg_num = 8
osd_pool_default_pg_autoscale_mode = off
osd_crush_chooseleaf_type = 0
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
[client]
log_file = /dev/null
TEXT
}

add_key() {
  local name=$1
  shift
  ceph-authtool "$dir/keyring" --gen-key --name "$name" "$@"
}

create() {
  local fsid osd_uuid port
  fsid=$(cat /proc/sys/kernel/random/uuid)
  osd_uuid=$(cat /proc/sys/kernel/random/uuid)
  port=$(node -e 'const s = net.createServer().listen(0, "127.0.0.1", () => { console.log(String(s.address().port)); s.close(); })')
  rm -rf "$dir/mon" "$dir/osd" "$dir/keyring"
  mkdir -p "$dir/mon" "$dir/osd"
  write_config "$fsid" "$port"
  ceph-authtool --create-keyring "$dir/keyring" >/dev/null
  add_key mon. --cap mon 'allow *'
  add_key client.admin --cap mon 'allow *' --cap osd 'allow *' --cap mgr 'allow *'
  add_key osd.0 --cap mon 'allow profile osd' --cap mgr 'allow profile osd' --cap osd 'allow *'
  add_key mgr.a --cap mon 'allow profile mgr' --cap osd 'allow *'
  monmaptool --create --clobber --fsid "$fsid" --addv a "[v2:127.0.0.1:$port]" "$dir/monmap" >/dev/null
  ceph-mon --mkfs --id a --monmap "$dir/monmap" --keyring "$dir/keyring"
  start_daemon mon a
  timeout 60 ceph osd new "$osd_uuid" >/dev/null
  ceph-osd --mkfs --id 0 --osd-uuid "$osd_uuid" >>"$dir/start.log" 2>&1
  start_daemon osd 0
  timeout 60 ceph osd pool create rbd >>"$dir/start.log" 2>&1
  timeout 120 rbd pool init rbd
}

start() {
  bash "$scripts/install-packages.sh" ceph-mon ceph-osd ceph-common ${CEPH_MANAGER:+ceph-mgr}
  trap 'echo "The cluster did not start; see the logs in $dir" >&2; stop_all' ERR
  set -o errtrace
  if [[ ! -e $CEPH_CONF ]] || { grep -q 'objectstore = memstore' "$CEPH_CONF" && ! pid_of osd >/dev/null; }; then
    stop_all
    create
  else
    start_daemon mon a
    start_daemon osd 0
    timeout 120 rbd ls >/dev/null
  fi
  [[ -z ${CEPH_MANAGER:-} ]] || start_daemon mgr a
  printf 'export CEPH_CONF=%q\n' "$CEPH_CONF"
}

case $action in
  start) start ;;
  stop) stop_all ;;
  stop-osd) stop_daemon osd ;;
  start-osd) start_daemon osd 0 ;;
  *) usage ;;
esac
