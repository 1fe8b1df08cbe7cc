# A cloud mirror, spread over sensors that come and go. It needs no privileges.
# docs/sensors.md has each sensor's side, and how to drain, remove and add one.
ports:
  mirror:   {udp: "${MIRROR:-:4789}"}
  suricata: {pcap_server: "127.0.0.1:57012"}   # down while nobody is connected
  zeek:     {pcap_server: "127.0.0.1:57013"}
  arkime:   {pcap_client: "127.0.0.1:57014"}   # tries again until Arkime listens

rules:
  - name: sensors
    apply: [decap, dedup, {cutoff: 64KB}]
    balance: [suricata, zeek, arkime]

flows: {log: flows.jsonl}                       # the receipts: which sensor got each flow
rings: {when_full: shed}
metrics: {listen: "127.0.0.1:9464"}
control: {socket: ringpipe.sock}
