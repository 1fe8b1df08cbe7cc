apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: ringpipe
resources: [namespace.yaml, daemonset.yaml]
configMapGenerator:
  - {name: ringpipe, files: [ringpipe.yaml]}
# With a fixed name, new rules reach the running pods, which reload them without a restart.
generatorOptions: {disableNameSuffixHash: true}
images:
  - {name: ringpipe, newName: ringpipe, newTag: 0.3.0}  # where you pushed it
