# Reads the node's interface and only counts. Replace `out` with a sensor's interface, or see
# config/examples/sensor-pool.yaml for remote sensors.
ports:
  node: {interface: eth0, outgoing: true, promiscuous: false}
  out:  {discard: true}
rules:
  - {name: control-plane, from: node, match: {proto: tcp, port: [2379-2380, 6443, 9464, 10250]}, drop: true}
  - {name: workloads, apply: [decap], forward: out}
metrics: {listen: ":9464"}
control: {socket: /run/ringpipe/ringpipe.sock}
