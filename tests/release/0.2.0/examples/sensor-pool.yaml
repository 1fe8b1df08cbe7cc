# For every node that feeds one pool of remote sensors. With the same `dst` list they all send a
# flow to the same sensor, so its two directions meet even if different nodes see them.
ports:
  tap:    {interface: "${TAP:-eth1}"}
  uplink: {interface: "${UPLINK:-eth0}"}  # its MTU must be 50 bytes more than the tap's

rules:
  - name: own-output  # in case the tap sees the uplink
    from: tap
    match: {vni: 4711}
    drop: true
  - name: pool
    apply:
      - decap
      - vxlan:
          vni: 4711
          src: "${NODE_ADDRESS}"
          dst: [198.51.100.1, 198.51.100.2, 198.51.100.3]
          dst_mac: "${GATEWAY_MAC:-02:00:00:00:00:fe}"  # the next hop; ringpipe does no ARP
    forward: uplink
