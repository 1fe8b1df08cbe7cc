#!/bin/sh
# The first process of the QEMU guest in test_pci.py.
/bin/busybox --install -s /bin
mkdir -p /proc /sys /dev /tmp
mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t devtmpfs dev /dev

attempt() {
  /ringpipe run -c /ringpipe.yaml
  echo "status $?"
}

modprobe "$(cat /kernel_driver)"
attempt
rmmod "$(cat /kernel_driver)"

modprobe vfio-pci
modprobe vfio_iommu_type1
for nic in 0000:00:05.0 0000:00:06.0; do
  echo vfio-pci >"/sys/bus/pci/devices/$nic/driver_override"
  echo "$nic" >/sys/bus/pci/drivers_probe
done
attempt 2>&1 | tee /tmp/advice
# Exactly the command that the message gave.
sh -c "$(sed -n 's/.*reserve them with: //p' /tmp/advice)"

/ringpipe run -c /ringpipe.yaml --summary /tmp/summary.json --duration 300 &
until /ringpipe status --json --socket /tmp/control 2>/dev/null | grep -q '"up":true.*"up":true'; do sleep 1; done
echo "forwarding"
read -r _
kill $!
wait $!
echo "status $?"
cat /tmp/summary.json
poweroff -f
