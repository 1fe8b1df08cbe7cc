{{- if .Values.podMonitor.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ include "ringpipe.name" . }}
  namespace: {{ .Release.Namespace }}
  labels: {{ merge (dict) .Values.podMonitor.labels (include "ringpipe.labels" . | fromYaml) | toJson }}
spec:
  selector:
    matchLabels: {{- include "ringpipe.selector" . | nindent 6 }}
  podMetricsEndpoints:
    - {port: metrics, interval: {{ .Values.podMonitor.interval }}}
    - {port: sidecar-metrics, interval: {{ .Values.podMonitor.interval }}}
{{- end }}
{{- if .Values.prometheusRule.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ include "ringpipe.name" . }}
  namespace: {{ .Release.Namespace }}
  labels: {{ merge (dict) .Values.prometheusRule.labels (include "ringpipe.labels" . | fromYaml) | toJson }}
spec: {{- .Files.Get "alerts.yml" | nindent 2 }}
{{- end }}
