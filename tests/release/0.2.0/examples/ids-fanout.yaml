# One tap, four IDS sensors. Each sensor gets whole conversations, once, unwrapped.
# Needs only CAP_NET_RAW:  TAP=eth1 ringpipe run -c ids-fanout.yaml
ports:
  tap:     {interface: "${TAP:-eth1}"}
  # Flows are placed by these names, so keep them when the interfaces change.
  sensor1: {interface: sensor1}
  sensor2: {interface: sensor2}
  sensor3: {interface: sensor3}
  sensor4: {interface: sensor4}

rules:
  - name: backups
    from: tap
    match: {inner: {proto: tcp, port: [873, 9101-9103]}}  # rsync and Bacula, in a tunnel or not
    drop: true
  - name: sensors
    apply: [decap, dedup]  # in this order, so that copies in different tunnels are found
    balance: [sensor1, sensor2, sensor3, sensor4]

metrics: {listen: "127.0.0.1:9464"}
control: {socket: "${RINGPIPE_SOCKET:-ringpipe.sock}"}
