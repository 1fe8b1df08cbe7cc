image:
  repository: ringpipe  # where you pushed it
  tag: ""               # the chart's version by default
  pullPolicy: IfNotPresent
imagePullSecrets: []

# A pod is mirrored if it is in one of the namespaces and fits one of the selectors. Give at least
# one of the two; an empty list allows all.
mirror:
  namespaces: []  # Each must exist when you install or upgrade.
  selectors: []  # such as "app=web,tier!=cache", or {app: web}. With --set, write a comma as \,

# The Service whose pods get the traffic, as VXLAN on the Service's UDP port or else on 4789.
sensors:
  service: ""
  namespace: ""  # the release's by default
  vni: 4789

# The rule for the sensors. It takes a rule's match, filter and apply, and the "by" of its balance.
# To spare the sensors most ciphertext: apply: [{cutoff: {only: encrypted, bytes: 16KB, then: close}}]
rule:
  by: addresses

# The daemon's "flows", on each node. With log: "-", the records go to the container's output.
flows:
  capacity: 100000

# Records the mirrored traffic on each node, for "ringpipe recall /var/lib/ringpipe/history".
recorder:
  enabled: false
  hostPath: /var/lib/ringpipe
  keep: {size: 10GB, free: 20%}
  apply: []

# Further top-level keys of the daemon's configuration, such as rings or firewall_mark.
config: {}

metrics:
  port: 9464
  sidecarPort: 9465
  # The ports have no authentication, so they are on the node's loopback unless this is true or the
  # PodMonitor is on. Then they are on the node's main address.
  expose: false
  showFlows: false

# These two need the Prometheus Operator. kube-prometheus-stack takes only those with its label:
# labels: {release: NAME_OF_THAT_RELEASE}
podMonitor:
  enabled: false
  interval: 15s
  labels: {}
prometheusRule:
  enabled: false
  labels: {}

# There is no CPU limit, since a throttled lcore loses packets.
resources:
  requests: {cpu: 100m, memory: 256Mi}
  limits: {memory: 640Mi}
sidecarResources:
  requests: {cpu: 10m, memory: 32Mi}
  limits: {memory: 128Mi}

# A pod on a node without ringpipe is not mirrored, so every taint is tolerated.
tolerations: [{operator: Exists}]
nodeSelector: {kubernetes.io/os: linux}
priorityClassName: ""
podAnnotations: {}
