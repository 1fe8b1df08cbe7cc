# As installed, this counts a trickle of built-in traffic and touches no interface.
# Examples are in /usr/share/doc/ringpipe/examples. Test a change with
#   ringpipe check -c /etc/ringpipe/ringpipe.yaml
# then `systemctl reload ringpipe`, which says if a change needs a restart.
ports:
  tap: {generate: {rate: 10}}  # such as {interface: eth1}
  out: {discard: true}         # such as {write: /var/lib/ringpipe/tap.pcap, rotate: {size: 1GB, keep: 10}}

rules:
  - {name: everything, from: tap, forward: out}

metrics: {listen: "127.0.0.1:9464"}
control: {socket: /run/ringpipe/ringpipe.sock}
