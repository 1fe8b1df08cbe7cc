apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: ringpipe
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: ringpipe}
  podMetricsEndpoints:
    - {port: metrics, interval: 15s}
