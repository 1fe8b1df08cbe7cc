# Needs the Prometheus Operator; without it, take this file out of kustomization.yaml.
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: ringpipe
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: ringpipe}
  podMetricsEndpoints:
    - {port: metrics, interval: 15s}
