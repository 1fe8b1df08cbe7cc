# One virtual function for each pod, from the SR-IOV device plugin, bound to vfio-pci.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: ringpipe
resources: [../base]
patches:
  - path: daemonset.yaml
configMapGenerator:
  - {name: ringpipe, behavior: replace, files: [ringpipe.yaml]}
generatorOptions: {disableNameSuffixHash: true}
