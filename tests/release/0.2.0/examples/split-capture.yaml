# Splits a capture by protocol and removes the duplicates that a mirror port makes.
# Paths start at this file:  CAPTURE=/data/day.pcapng.gz ringpipe run -c split-capture.yaml
ports:
  capture: {read: "${CAPTURE:-in.pcap}"}
  dns:     {write: dns.pcap}
  web:     {write: web.pcap}
  rest:    {write: rest.pcap, rotate: {size: 1GB}}

x-once: &once {apply: [{dedup: 50ms}]}  # keys that start with x- are only for anchors

rules:
  # Unlike a filter, `match` sees through tags and keeps a datagram's fragments together.
  - {<<: *once, name: dns, match: {port: 53}, forward: dns}
  - {<<: *once, name: web, match: {port: [80, 443]}, forward: web}
  - {<<: *once, name: rest, forward: rest}
