# shellcheck shell=bash
# What the tests' commands can use in the guest.
project=$PWD

blockgate() { node "$project/bin/blockgate.cjs" "$@"; }

# To start a program costs an emulated guest a tenth of a second, so what polls uses only bash itself.
exec {silence}<> <(:)
pause() { read -r -t "$1" -u "$silence" || true; }
holds() { [[ -e $1 && $(<"$1") == *"$2"* ]]; }

eventually() {
  local deadline=$((SECONDS + 400))
  until "$@"; do
    ((SECONDS < deadline)) || { echo "gave up waiting for: $*"; report; return 1; }
    pause 0.1
  done
}

report() { tail -n 30 /run/attach.log /run/load.log; dmesg | grep -v 'stuck request' | tail -n 30; }

has_logged() { holds /run/attach.log "$1"; }
has_ended() { [[ -s /run/attach.status ]]; }
is_ready_or_over() { has_logged '"ready"' || has_ended; }

# Prints the device's path.
start_attach() {
  rm -f /run/attach.*
  (
    set +e
    node "$project/bin/blockgate.cjs" attach "$@" >/run/attach.out 2>/run/attach.log &
    echo $! >/run/attach.pid
    wait $!
    echo $? >/run/attach.status
  ) >/dev/null 2>&1 &
  eventually is_ready_or_over
  ! has_ended || { report; return 1; }
  cat /run/attach.out
}

attach_status() { eventually has_ended && cat /run/attach.status; }
signal_attach() { kill "-$1" "$(</run/attach.pid)" && attach_status; }

# Each file is flushed, read back past the cache, and has its sum kept for the end.
write_files() {
  local number=0 name
  until [[ -e /run/load.stop ]]; do
    name=$1-$((number++ % 40))
    head -c "$2" /dev/urandom >"/run/files/$name"
    dd if="/run/files/$name" of="/mnt/$name" bs=1M conv=fsync status=none
    dd if="/mnt/$name" bs=1M iflag=direct status=none | cmp - "/run/files/$name"
    printf . >>/run/load.count
    pause "$3"
  done
  touch "/run/load.$1-done"
}

start_load() {
  rm -rf /run/load.* /run/files
  mkdir /run/files
  dmesg --clear
  mkfs.ext4 -q -F -E lazy_itable_init=0,lazy_journal_init=1 "$1"
  mount -o errors=remount-ro "$1" /mnt
  write_files small 20k "$2" >>/run/load.log 2>&1 &
  write_files large 600k "$2" >>/run/load.log 2>&1 &
  eventually test -s /run/load.count
}

await_more_files() { eventually holds /run/load.count "$(</run/load.count).."; }

# Returns once all that the filesystem has sent is answered, and a new write too.
sync_filesystem() { echo >>/mnt/beat && sync --file-system /mnt; }

# Prints the files' sums.
finish_load() {
  touch /run/load.stop
  eventually test -e /run/load.small-done -a -e /run/load.large-done
  umount /mnt
  if [[ -s /run/load.log ]] || dmesg | grep -E 'I/O error|EXT4-fs (error|warning)|JBD2'; then report; return 1; fi
  cd /run/files && md5sum -- *
}

# No packet passes to or from the address, and nothing says so.
cut_off() {
  ip link show void >/dev/null 2>&1 || { modprobe dummy && ip link add void up type dummy; }
  echo 1 >/proc/sys/net/ipv4/conf/all/rp_filter
  ip route add "$1/32" dev void
}

reconnect() { ip route delete "$1/32"; }
