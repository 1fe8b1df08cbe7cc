# A cloud's traffic mirror delivers VXLAN or Geneve. The sensor on this machine gets it unwrapped,
# on a veth pair:  ip link add sensor0 mtu 9001 type veth peer name sensor1 mtu 9001
ports:
  mirror: {interface: "${MIRROR:-eth1}", queues: 2, promiscuous: false}
  sensor: {interface: sensor0}

rules:
  - name: mirrored
    from: mirror
    match: {tunnel: [vxlan, geneve]}  # add `vni` to take only some sessions
    # Traffic between two mirrored machines arrives twice.
    apply: [decap, strip_vlan, dedup]
    forward: sensor
  - name: own-traffic  # the kernel still gets it; ringpipe reads only a copy
    drop: true

metrics: {listen: "127.0.0.1:9464"}
