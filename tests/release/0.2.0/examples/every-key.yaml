ports:
  i: {interface: eth1, queues: 2, buffer: 512, promiscuous: false, incoming: true, outgoing: true}
  p: {pci: "0000:3b:00.0", queues: 2, descriptors: 512, mtu: 9000}
  v: {vdev: net_null0, queues: 2, descriptors: 512, mtu: 9000}
  r: {read: in.pcap, loop: 2, speed: 1.5}
  w: {write: out.pcap, format: pcapng, rotate: {size: 10MB, seconds: 60, keep: 3, strftime: false}}
  g: {generate: {flows: 10, size: 64, rate: 5, count: 5}}
  d: {discard: true}
  u: {udp: ":4789", buffer: 1MiB}
  far: {remote: "192.0.2.8:4789", vni: 7,
        probe: {tcp: "192.0.2.8:1", every: 1s, timeout: 1s, down_after: 3, up_after: 2}}
  s: {pcap_server: ":57012", allow: [192.0.2.0/24], probe: {http: "http://192.0.2.8/health"}}
  c: {pcap_client: "192.0.2.7:57012", probe: {unix: sensor.sock}}
rules:
  - name: all
    from: [i, p, v, r, g]
    match: {src: [{file: blocklist.txt}], dst: 10.0.0.0/8, host: "::1", src_port: 1, dst_port: 1-2, port: [1],
            proto: tcp, ethertype: ipv4, vlan: 1, vni: 1, tunnel: [gre], fragment: false, malformed: false,
            server_name: [a.example, {file: names.txt}],
            inner: {src: "::1", dst: "::1", host: "::1", src_port: 1, dst_port: 1, port: 1, proto: 6, vlan: 1}}
    filter: tcp
    apply: [decap, strip_vlan, {dedup: {window: 5ms, ignore: [dscp], per_vlan: true}}, {push_vlan: 1}, {slice: 64},
            {sample: 2}, {limit: 5kpps}, {first: 9}, {cutoff: {bytes: 1KB, packets: 9, then: headers}},
            {vxlan: {vni: 1, src: 10.0.0.1, dst: [{address: 10.0.0.2, mac: "02:00:00:00:00:02", weight: 2}],
                     src_mac: "02:00:00:00:00:01", dst_mac: "02:00:00:00:00:02", port: 4789, ttl: 9}}]
    forward: [w]
    continue: true
  - {balance: {ports: [d], by: addresses, weights: {d: 2}}}
  - {drop: true}
lcores: [{stages: [rx, parse, tx], cpu: "${FIRST_CPU}"}]
dispatch: local
idle: spin
tunnels: {vxlan: [1], geneve: 2, gre: 3, gtp: 4, mpls: 5, tzsp: 6, hp_erm: 7, capwap: 8, l2tp: []}
reassemble: true
flows: {capacity: 9, timeouts: {opening: 1s, tcp: 1s, other: 1s, active: 1s}, log: log, rotate: {seconds: 60},
        ipfix: "192.0.2.9:4739"}
rings: {size: 64, when_full: wait}
metrics: {listen: "127.0.0.1:9464"}
control: {socket: x.sock}
eal: [--log-level=3]
