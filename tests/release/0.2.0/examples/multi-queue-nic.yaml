# A NIC bound to DPDK, spread over four lcores by symmetric RSS, feeding two sensors through
# shared memory. docs/deployment.md says how to bind it and reserve huge pages.
ports:
  nic:     {pci: "${NIC:-0000:3b:00.0}", queues: 4, descriptors: 4096}
  # With a queue for each lcore, a packet never leaves the core that received it.
  sensor1: {vdev: "net_memif0,role=server,id=0", queues: 4}
  sensor2: {vdev: "net_memif1,role=server,id=1", queues: 4}

rules:
  - name: blocked
    from: nic
    match: {host: {file: blocklist.txt}}
    drop: true
  - name: sensors
    balance: {ports: [sensor1, sensor2], weights: {sensor1: 2}}  # the first is twice the size

# With no `lcores`, each queue gets one that has all three stages. Choose their CPUs with taskset.
idle: spin  # a nap would overflow the NIC's queue at these rates
metrics: {listen: "127.0.0.1:9464"}
