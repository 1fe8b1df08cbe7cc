apiVersion: 1
providers:
  - {name: ringpipe, type: file, options: {path: /etc/grafana/dashboards}}
