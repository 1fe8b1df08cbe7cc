#!/bin/sh
# The first process of a QEMU guest whose root is a folder of the host, with changes kept in memory.
/bin/busybox --install -s /bin
mkdir -p /proc /host /changes /new
mount -t proc proc /proc
while read -r module; do modprobe "$module"; done </modules
mount -t 9p -o trans=virtio,ro,cache=loose,msize=512000 root /host
mount -t tmpfs changes /changes
mkdir /changes/upper /changes/work
mount -t overlay -o lowerdir=/host,upperdir=/changes/upper,workdir=/changes/work root /new
mount -t proc proc /new/proc
mount -t sysfs sysfs /new/sys
mount -t devtmpfs dev /new/dev
mount -t tmpfs tmp /new/tmp
cp /first_process /bin/busybox /new/
exec switch_root /new /first_process
