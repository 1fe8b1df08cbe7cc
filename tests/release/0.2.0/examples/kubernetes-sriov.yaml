# The device plugin names its variable after the resource, here intel.com/sriov_dpdk.
ports:
  nic: {pci: "${PCIDEVICE_INTEL_COM_SRIOV_DPDK}", queues: 2}
  out: {discard: true}
rules:
  - {name: everything, from: nic, apply: [decap, dedup], forward: out}
idle: spin
metrics: {listen: ":9464"}
control: {socket: /run/ringpipe/ringpipe.sock}
