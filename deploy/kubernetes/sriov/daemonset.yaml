apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: ringpipe
spec:
  template:
    spec:
      hostNetwork: false
      # Node Feature Discovery sets this label. On any other node the pod would wait for ever.
      nodeSelector: {feature.node.kubernetes.io/network-sriov.capable: "true"}
      containers:
        - name: ringpipe
          # Equal and whole, so that the static CPU manager gives the pod its own CPUs: one for each
          # queue, and one for control and HTTP.
          resources:
            requests: {cpu: "3", memory: 256Mi, hugepages-2Mi: 512Mi, intel.com/sriov_dpdk: "1"}
            limits: {cpu: "3", memory: 256Mi, hugepages-2Mi: 512Mi, intel.com/sriov_dpdk: "1"}
          securityContext:
            capabilities: {drop: [ALL], add: [IPC_LOCK]}  # VFIO pins the buffers
