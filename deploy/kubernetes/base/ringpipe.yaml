# Reads the traffic of all the node's pods, and only counts. Replace `out` with a sensor's interface,
# or see config/examples/sensor-pool.yaml for remote sensors. The Helm chart chooses pods by label.
ports:
  # The veths of the bridge and ptp plug-ins and Flannel, Calico, Cilium, EKS, GKE and AKS.
  pods: {interface: ["veth*", "cali*", "lxc*", "eni*", "gke*", "azv*"], promiscuous: false}
  out:  {discard: true}
rules:
  - {name: workloads, apply: [decap], forward: out}
metrics: {listen: "[${NODE_ADDRESS}]:9464"}
control: {socket: /run/ringpipe/ringpipe.sock}
