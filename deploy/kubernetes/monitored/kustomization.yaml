# The base, for a cluster with the Prometheus Operator.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: ringpipe
resources: [../base, podmonitor.yaml]
