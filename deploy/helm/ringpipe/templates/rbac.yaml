{{- $name := include "ringpipe.name" . }}
apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace }}
  labels: {{- include "ringpipe.labels" . | nindent 4 }}
automountServiceAccountToken: false
{{- /* A grant is its purpose, a namespace or "" for all, an API group and a resource. */}}
{{- $grants := list (list "brokers" .Release.Namespace "" "pods") }}
{{- range .Values.mirror.namespaces | default (list "") }}
{{- $grants = append $grants (list "pods" . "" "pods") }}
{{- end }}
{{- if .Values.sensors.service }}
{{- $grants = append $grants (list "sensors" (.Values.sensors.namespace | default .Release.Namespace) "discovery.k8s.io" "endpointslices") }}
{{- end }}
{{- range $grants }}
{{- $namespace := index . 1 }}
{{- $kind := ternary "ClusterRole" "Role" (empty $namespace) }}
{{- $role := printf "%s-%s-%s" $.Release.Namespace $name (first .) }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}
metadata:
  name: {{ $role }}
  {{- with $namespace }}
  namespace: {{ quote . }}
  {{- end }}
  labels: {{- include "ringpipe.labels" $ | nindent 4 }}
rules:
  - {apiGroups: [{{ index . 2 | quote }}], resources: [{{ index . 3 }}], verbs: [list, watch]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}Binding
metadata:
  name: {{ $role }}
  {{- with $namespace }}
  namespace: {{ quote . }}
  {{- end }}
  labels: {{- include "ringpipe.labels" $ | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: {{ $kind }}, name: {{ $role }}}
subjects:
  - {kind: ServiceAccount, name: {{ $name }}, namespace: {{ $.Release.Namespace }}}
{{- end }}
