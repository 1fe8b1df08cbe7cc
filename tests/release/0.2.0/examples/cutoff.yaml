# Gives two sensors only the start of each flow, and leaves a record of every flow.
ports:
  uplink:   {interface: eth1}      # a tap's two legs; replies never overtake requests
  downlink: {interface: eth2}
  suricata: {interface: sensor1}
  zeek:     {interface: sensor2}

flows:
  capacity: 1000000
  log: flows.jsonl                 # says what each sensor did not get, and why
  rotate: {size: 1GB, keep: 10}
  ipfix: "192.0.2.9:4739"

rules:
  - name: bulk                     # the handshake is all that these have to show
    from: [uplink, downlink]
    match: {server_name: ["*.video.example", backup.example.com]}
    apply: [decap, dedup, {cutoff: {packets: 10}}]
    balance: [suricata, zeek]
  - name: rest                     # `ringpipe shunt` cuts one of these off sooner
    apply: [decap, dedup, {cutoff: 1MB}]
    balance: [suricata, zeek]

metrics: {listen: "127.0.0.1:9464"}
control: {socket: ringpipe.sock}
