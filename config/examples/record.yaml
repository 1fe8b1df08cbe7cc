# Keep every packet for a week, and give Suricata only what it can read. Then, for example:
#   ringpipe recall history --host 192.0.2.7 --since 1h -w found.pcapng
#   ringpipe recall history --alerts /var/log/suricata/eve.json --save evidence --follow
ports:
  tap:      {interface: eth1}
  history:  {record: history, keep: {size: 500GB, age: 7d, free: 10%}}
  suricata: {interface: eth2}

rules:
  - name: evidence
    from: tap
    forward: history
    continue: true
  - name: sensor
    apply: [decap, strip_vlan, dedup, {cutoff: {only: encrypted, bytes: 16KB, then: close}}]
    forward: suricata

metrics: {listen: "127.0.0.1:9464"}
control: {socket: ringpipe.sock}
