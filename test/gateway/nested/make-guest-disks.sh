#!/usr/bin/env bash
# Runs in the guest. Makes small disks with LVM and mdadm, and leaves them in /run/job/files as NAME.img.
# Each filesystem holds its label in `note`, and `digests` has what the kernel reads from each device.
set -euo pipefail

# Under emulation udev is slow, and it would assemble the arrays by itself.
udevadm control --exit
export DM_DISABLE_UDEV=1 MDADM_NO_UDEV=1 LVM_SUPPRESS_FD_WARNINGS=1
modprobe --all raid0 raid1 raid10
cat >/etc/lvm/lvm.conf <<'TEXT'
global { thin_check_executable = "" }
activation { monitoring = 0 }
backup { backup = 0 archive = 0 }
devices { obtain_device_list_from_udev = 0 filter = [ "a|/dev/loop|", "a|/dev/md|", "r|.|" ] }
TEXT
cd /var/tmp
mkdir contents

# disk NAME SIZE [TABLE]: prints its device.
disk() {
  truncate --size "$2" "$1.img"
  [[ -z ${3:-} ]] || printf '%b' "$3" | sfdisk --quiet "$1.img"
  local device
  device=$(losetup --find --show "$1.img")
  [[ -z ${3:-} ]] || partx --add "$device"
  echo "$device"
}
# noise DEVICE OFFSET_KIB LENGTH_KIB
noise() { dd if=/dev/urandom of="$1" bs=1M seek="$2K" count="$3K" iflag=count_bytes,fullblock oflag=seek_bytes conv=fsync status=none; }
fill() { noise "$1" 0 $(($(blockdev --getsize64 "$1") / 1024)); }
# filesystem LABEL DEVICE [OFFSET_KIB LENGTH_KIB]
filesystem() {
  printf %s "$1" >contents/note
  mkfs.ext4 -qF -O ^has_journal -d contents -E "nodiscard,offset=$((${3:-0} * 1024))" "$2" ${4:+"$4k"}
}
digest() { echo "$1 $(sha1sum <"$2")" >>digests; }
# array NAME ARGUMENTS...: makes /dev/md9.
array() { mdadm --create /dev/md9 --run --homehost=guest --name="$1" "${@:2}"; }
stop() { mdadm --quiet --stop /dev/md9; }
# old_stripe DEVICE DEVICE: mdadm 4.2 refuses to make a RAID 0 of version 0.90, so the kernel is asked directly,
# with SET_ARRAY_INFO, ADD_NEW_DISK and RUN_ARRAY.
old_stripe() {
  [[ -e /dev/md9 ]] || mknod /dev/md9 b 9 9
  perl -e 'open my $md, "+<", "/dev/md9" or die $!;
    sub ask { my ($request, @words) = @_; ioctl $md, $request, my $fields = pack "l*", @words or die $! }
    ask 0x40480923, 0, 90, 0, 0, 0, 0, 2, 2, 9, 0, 0, 1, 2, 2, 0, 0, 0, 65536;
    ask 0x40140921, $_, 7, $ARGV[$_] =~ /(\d+)$/, $_, 6 for 0, 1;
    ask 0x400c0930, 0, 0, 0' "$@"
}
# partitioned LABEL DEVICE
partitioned() {
  echo 'start=1MiB,size=2MiB' | sfdisk --quiet --no-reread --no-tell-kernel --label gpt "$2"
  filesystem "$1" "$2" 1024 2048
}

# A group on three partitions of one disk, with different numbers of copies of its metadata.
one=$(disk thick 32M 'label: gpt\n,10M\n,10M\n,8M\n')
lvm <<TEXT
pvcreate -q --metadatacopies 2 ${one}p1 ${one}p2
pvcreate -q --metadatacopies 0 ${one}p3
vgcreate -q -s 1m my-vg ${one}p1 ${one}p2 ${one}p3
lvcreate -q -L 2m -n scattered my-vg ${one}p3
lvcreate -q -L 3m -i 3 -I 16k -n striped my-vg
lvextend -q -L 3m my-vg/scattered ${one}p1
lvextend -q -L +2m -i 2 -I 64k my-vg/striped
lvcreate -q -L 4m -n vm my-vg
TEXT
for volume in scattered striped; do fill /dev/my-vg/$volume; digest $volume /dev/my-vg/$volume; done
partitioned 'in a volume' /dev/my-vg/vm
lvcreate -q -L 1m -s -n classic my-vg/scattered

# 17 MiB in chunks of 64 KiB are more than one node of the B-tree holds.
one=$(disk thin 40M)
lvm <<TEXT
vgcreate -q -s 1m thin $one
lvcreate -q -L 24m -c 64k --poolmetadatasize 2m --poolmetadataspare n -T thin/pool
lvcreate -q -V 32m -T thin/pool -n root
lvcreate -q -L 3m -n base thin
TEXT
filesystem thin /dev/thin/root 0 4096
noise /dev/thin/root 8192 17408
fill /dev/thin/base
filesystem external /dev/thin/base
lvm <<TEXT
lvcreate -q -s -kn -n before thin/root
lvchange -q -an -pr thin/base
lvcreate -q -s -n clone --thinpool thin/pool thin/base
lvextend -q -L 5m thin/clone
TEXT
noise /dev/thin/root 9000 200
blkdiscard --force --offset 12M --length 1M /dev/thin/root 2>/dev/null
noise /dev/thin/clone 2900 20
noise /dev/thin/clone 4000 20
for volume in root before clone; do digest "thin-$volume" /dev/thin/$volume; done

one=$(disk span-a 6M)
two=$(disk span-b 8M 'label: dos\n,\n')
lvm <<TEXT
vgcreate -q -s 1m span $one ${two}p1
lvcreate -q -L 2m -n near span $one
lvcreate -q -L 7m -n wide span
TEXT
fill /dev/span/wide
filesystem near /dev/span/near
filesystem wide /dev/span/wide
digest wide /dev/span/wide
vgchange -q -an

for version in 0.90 1.0 1.1 1.2; do
  small=(--metadata "$version")
  [[ $version != 1.[12] ]] || small+=(--data-offset 1M)
  array mirror "${small[@]}" -l1 -n2 --assume-clean "$(disk "mirror-$version-a" 4M)" "$(disk "mirror-$version-b" 4M)"
  filesystem "mirror $version" /dev/md9
  digest "mirror-$version" /dev/md9
  stop
  halves=("$(disk "stripe-$version-a" 3M)" "$(disk "stripe-$version-b" 4M)")
  if [[ $version == 0.90 ]]; then old_stripe "${halves[@]}"; else array stripe "${small[@]}" -l0 -n2 --chunk 64 "${halves[@]}"; fi
  fill /dev/md9
  filesystem "stripe $version" /dev/md9
  digest "stripe-$version" /dev/md9
  stop
done

# The first zone has an odd number of chunks, so the layouts differ in the second.
for layout in original alternate; do
  array zones -e1.2 --data-offset 1M -l0 -n3 --chunk 64 --layout $layout \
    "$(disk $layout-a 3M)" "$(disk $layout-b 2112K)" "$(disk $layout-c 4M)"
  fill /dev/md9
  digest $layout /dev/md9
  stop
done

# The superblock of the last partition lies where that of the whole disk would.
array last -e0.90 -l1 -n2 "$(disk last 6M 'label: dos\n,1M\n,\n')p2" missing
filesystem last /dev/md9
stop

array parted -e1.0 -l0 -n2 --chunk 64 "$(disk parted-a 3M)" "$(disk parted-b 3M)"
partitioned 'on an array' /dev/md9
stop

array stack -e1.0 -l1 -n2 --assume-clean "$(disk stack-a 8M 'label: gpt\n,,R\n')p1" "$(disk stack-b 8M 'label: gpt\n,,R\n')p1"
vgcreate -q -s 1m stack /dev/md9
lvcreate -q -L 4m -n vm stack
partitioned stacked /dev/stack/vm
vgchange -q -an stack
stop

# One member drops out and misses a change. Another is a spare, and the rebuilding of a third is held up.
one=$(disk stale 4M)
array aged -e1.2 --data-offset 1M -l1 -n2 --assume-clean "$one" "$(disk fresh 4M)"
filesystem old /dev/md9
mdadm --quiet /dev/md9 --fail "$one"
filesystem new /dev/md9
digest fresh /dev/md9
echo 1024 >/sys/block/md9/md/sync_max
mdadm --quiet /dev/md9 --add "$(disk rebuilding 4M)"
until [[ $(</sys/block/md9/md/sync_completed) == [1-9]* ]]; do sleep 0.1; done
mdadm --quiet /dev/md9 --add "$(disk spare 4M)"
stop

array ten -e1.0 -l10 -n2 --chunk 64 --assume-clean "$(disk ten-a 3M)" "$(disk ten-b 3M)"
filesystem ten /dev/md9
stop

sync
cp --sparse=always ./*.img digests /run/job/files
