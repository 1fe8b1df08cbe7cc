{{- define "ringpipe.name" -}}
{{ ternary .Release.Name (printf "%s-ringpipe" .Release.Name) (contains "ringpipe" .Release.Name) }}
{{- end }}

{{- define "ringpipe.selector" -}}
app.kubernetes.io/name: ringpipe
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "ringpipe.labels" -}}
{{ include "ringpipe.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end }}

{{/* Not empty if the metrics are on the node's address. */}}
{{- define "ringpipe.exposed" -}}
{{ if or .Values.metrics.expose .Values.podMonitor.enabled }}true{{ end }}
{{- end }}

{{/* The part of the daemon's configuration that only a restart can change. */}}
{{- define "ringpipe.fixedConfig" -}}
flows: {{ toJson .Values.flows }}
control: {socket: ringpipe.sock}
{{- range $key, $value := .Values.config }}
{{ $key }}: {{ toJson $value }}
{{- end }}
{{- end }}

{{/* What all containers share. */}}
{{- define "ringpipe.container" -}}
image: "{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}"
imagePullPolicy: {{ .Values.image.pullPolicy }}
terminationMessagePolicy: FallbackToLogsOnError
env:
  - name: NODE_NAME
    valueFrom: {fieldRef: {fieldPath: spec.nodeName}}
  - name: METRICS_ADDRESS
    {{- if include "ringpipe.exposed" . }}
    valueFrom: {fieldRef: {fieldPath: status.hostIP}}
    {{- else }}
    value: 127.0.0.1
    {{- end }}
{{- end }}

{{/* Takes a list: the chart, a path, and a port's name. */}}
{{- define "ringpipe.probe" -}}
httpGet: {path: {{ index . 1 }}, port: {{ index . 2 }}{{ if not (include "ringpipe.exposed" (first .)) }}, host: 127.0.0.1{{ end }}}
timeoutSeconds: 5
{{- end }}

{{/* Takes a list of capabilities. */}}
{{- define "ringpipe.security" -}}
allowPrivilegeEscalation: false
readOnlyRootFilesystem: true
capabilities: {drop: [ALL], add: {{ toJson . }}}
{{- end }}
