{{- if not (or .Values.mirror.namespaces .Values.mirror.selectors) }}
{{- fail "say which pods to mirror, with mirror.namespaces or mirror.selectors" }}
{{- end }}
{{- if not (or .Values.sensors.service .Values.recorder.enabled) }}
{{- fail "say where the traffic goes, with sensors.service or recorder.enabled" }}
{{- end }}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "ringpipe.name" . }}
  namespace: {{ .Release.Namespace }}
  labels: {{- include "ringpipe.labels" . | nindent 4 }}
data:
  # "ringpipe kubernetes" puts the Service's pods in the place of "sensors", and writes the two lists.
  ringpipe.yaml: |
    ports:
      pods: {interface: {file: interfaces.txt}, promiscuous: false}
      {{- if .Values.sensors.service }}
      sensors: {vni: {{ int .Values.sensors.vni }}}
      {{- end }}
      {{- if .Values.recorder.enabled }}
      history: {record: /var/lib/ringpipe/history, keep: {{ toJson .Values.recorder.keep }}}
      {{- end }}
    names: {file: names.txt}
    rules:
      {{- if .Values.recorder.enabled }}
      - {name: history, apply: {{ toJson .Values.recorder.apply }}, forward: history, continue: true}
      {{- end }}
      {{- if .Values.sensors.service }}
      - name: sensors
        {{- range $key, $value := omit .Values.rule "by" }}
        {{ $key }}: {{ toJson $value }}
        {{- end }}
        balance: {ports: [sensors], by: {{ .Values.rule.by | default "addresses" }}}
      {{- end }}
    metrics: {listen: "[${METRICS_ADDRESS}]:{{ .Values.metrics.port }}", show_flows: {{ .Values.metrics.showFlows }}}
    {{- include "ringpipe.fixedConfig" . | nindent 4 }}
