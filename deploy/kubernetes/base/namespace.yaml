apiVersion: v1
kind: Namespace
metadata:
  name: ringpipe
  labels:
    pod-security.kubernetes.io/enforce: privileged  # the stricter levels forbid hostNetwork and NET_RAW
