# Gives two sensors only the start of what they cannot read, and leaves a record of every flow.
ports:
  uplink:   {interface: eth1}      # a tap's two legs; replies never overtake requests
  downlink: {interface: eth2}
  suricata: {interface: sensor1}
  zeek:     {interface: sensor2}

flows:
  capacity: 1000000
  log: flows.jsonl                 # says what each sensor did not get, and why
  rotate: {size: 1GB, keep: 10}
  ipfix: {collector: "192.0.2.9:4739", records: per_direction}

rules:
  - name: bulk                     # the handshake is all that these have to show
    from: [uplink, downlink]
    match: {server_name: ["*.video.example", backup.example.com]}
    apply: [decap, strip_vlan, dedup, {cutoff: {only: encrypted, packets: 2, then: close}}]
    balance: {ports: [suricata, zeek], by: addresses}
  - name: rest                     # `ringpipe shunt` cuts any of these off
    apply: [decap, strip_vlan, dedup, {cutoff: {only: encrypted, bytes: 16KB, then: close}}]
    balance: {ports: [suricata, zeek], by: addresses}

metrics: {listen: "127.0.0.1:9464"}
control: {socket: ringpipe.sock}
