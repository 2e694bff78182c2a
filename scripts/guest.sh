#!/usr/bin/env bash
# Runs a shell command as root under Debian's stock kernel, for tests that need its NBD or device-mapper driver.
#   guest.sh COMMAND
# The guest sees the host's files at the same paths, and its changes to them are thrown away. It has no
# network but its own loopback, and a blank 8 GiB disk at /dev/vda. Output and status are the command's.
# GUEST_FORWARDS='10.0.2.101:10809=40001 ...' leads each such address in the guest to that port on the host's
# loopback, and nothing else anywhere. With GUEST_SYSTEMD=1, systemd is the first process, and starts no services.
# With GUEST_FILES=DIR, what the command leaves in /run/job/files is moved to that folder of the host.
set -euo pipefail

command=${1:?usage: guest.sh COMMAND}
store=${XDG_CACHE_HOME:-$HOME/.cache}/blockgate/guest
boot_modules=(virtio_pci virtio_blk virtio_console 9pnet_virtio 9p overlay)

unpack_kernel() {
  local package
  package=$(apt-cache depends linux-image-amd64 | sed -n 's/.*Depends: \(linux-image-.*\)/\1/p')
  (cd "$store" && apt-get download -qq "$package" 2>/dev/null && dpkg-deb --extract ./*.deb kernel && rm ./*.deb)
  depmod --basedir "$store/kernel" "$(ls "$store/kernel/lib/modules")"
}

# The initial RAM disk only lays an overlay over the host's root, and hands over to the job.
build_ramdisk() {
  local root=$store/ramdisk version count=0 module
  version=$(ls "$store/kernel/lib/modules")
  mkdir -p "$root"/{bin,modules,lower,upper,root}
  cp /bin/busybox "$root/bin/"
  while read -r module; do
    cp "$module" "$root/modules/$((100 + count++)).ko"
  done < <(modprobe --dirname "$store/kernel" --set-version "$version" --all --show-depends "${boot_modules[@]}" |
    awk '/^insmod/ && !listed[$2]++ { print $2 }')
  cat >"$root/init" <<'TEXT'
#!/bin/busybox sh
/bin/busybox --install -s /bin
for module in /modules/*.ko; do insmod "$module"; done
share=trans=virtio,version=9p2000.L,msize=512000
mount -t 9p -o "$share,ro,cache=loose" host /lower
mount -t tmpfs none /upper
mkdir /upper/changes /upper/work
mount -t overlay -o lowerdir=/lower,upperdir=/upper/changes,workdir=/upper/work none /root
for pair in proc:proc sysfs:sys devtmpfs:dev tmpfs:run tmpfs:var/tmp; do mount -t "${pair%:*}" none "/root/${pair#*:}"; done
mkdir -p /root/run/job /root/dev/shm /root/etc/lvm
mount -t 9p -o "$share" job /root/run/job
ip link set lo up
exec switch_root /root /bin/bash /run/job/main
TEXT
  chmod +x "$root/init"
  (cd "$root" && find . | cpio --create --format=newc --quiet) >"$store/ramdisk.new"
  mv "$store/ramdisk.new" "$store/ramdisk.cpio"
}

mkdir -p "$store"
(
  flock 9
  if [[ ! -e $store/ramdisk.cpio ]]; then
    rm -rf "$store"/{kernel,ramdisk,*.deb}
    unpack_kernel || { apt-get update -qq && unpack_kernel; }
    build_ramdisk
  fi
) 9>"$store/lock"

network=(-nic none)
if [[ -n ${GUEST_FORWARDS:-} ]]; then
  network=(-nic 'user,model=virtio-net-pci,restrict=on,ipv6=off')
  for forward in $GUEST_FORWARDS; do
    network[1]+=",guestfwd=tcp:${forward%=*}-cmd:busybox nc 127.0.0.1 ${forward#*=}"
  done
fi

job=$(mktemp -d -t blockgate-guest.XXXXXX)
trap 'rm -rf "$job"' EXIT
truncate --size 8G "$job/disk"
mkdir "$job/files"
printf '%s\n' "$command" >"$job/command"
{
  printf 'export PATH=%q HOME=/root CI=%q\n' "$PATH" "${CI:-}"
  printf 'mkdir -p /lib/modules && mount --bind %q /lib/modules\n' "$store/kernel/lib/modules"
  printf 'cd %q\n' "$PWD"
  [[ -z ${GUEST_FORWARDS:-} ]] || echo 'modprobe virtio_net && ip address add 10.0.2.15/24 dev eth0 && ip link set eth0 up'
  cat <<'TEXT'
mount -t tmpfs none /dev/shm
ln -s /proc/self/fd /dev/fd
modprobe --all nbd loop fuse ext4 crc32c_generic dm-thin-pool dm-snapshot
run_job() {
  bash /run/job/command </dev/null >/run/job/output 2>&1
  echo $? >/run/job/status
  echo o >/proc/sysrq-trigger
  sleep 60
}
TEXT
  if [[ -z ${GUEST_SYSTEMD:-} ]]; then
    echo '/lib/systemd/systemd-udevd --daemon; run_job'
  else
    cat <<'TEXT'
# The host's files may describe a container, in which udev would not run, or disks that the guest lacks.
rm -f /.dockerenv /etc/fstab
mkdir -p /run/systemd/system
for unit in systemd-tmpfiles-setup.service timers.target; do ln -s /dev/null "/run/systemd/system/$unit"; done
run_job &
exec /lib/systemd/systemd --unit=basic.target
TEXT
  fi
} >"$job/main"

# Emulated, since nested KVM is missing or hangs on many build hosts.
# Fixed addresses (norandmaps) let QEMU reuse its translations, so programs start four times as fast.
# On a busy host the check of the timer at boot can fail, which is a panic.
timeout "${GUEST_TIMEOUT_S:-800}" qemu-system-x86_64 -accel tcg,thread=multi -cpu Nehalem \
  -smp 2 -m 3G -no-reboot "${network[@]}" -display none \
  -kernel "$store"/kernel/boot/vmlinuz-* -initrd "$store/ramdisk.cpio" \
  -append 'console=ttyS0 quiet panic=-1 mitigations=off no_timer_check norandmaps' -serial "file:$job/console" \
  -virtfs local,mount_tag=host,path=/,readonly=on,security_model=none,multidevs=remap \
  -virtfs "local,mount_tag=job,path=$job,security_model=none" \
  -drive "if=virtio,format=raw,discard=unmap,file=$job/disk" </dev/null || true

[[ -z ${GUEST_FILES:-} ]] || find "$job/files" -mindepth 1 -maxdepth 1 -exec mv -t "$GUEST_FILES" {} +
[[ ! -e $job/output ]] || cat "$job/output"
if [[ ! -s $job/status ]]; then
  echo "The guest did not finish. Its console ends with:" >&2
  tail -n 30 "$job/console" >&2
  exit 125
fi
exit "$(cat "$job/status")"
