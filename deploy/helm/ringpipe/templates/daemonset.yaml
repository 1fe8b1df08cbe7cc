{{- if eq (int .Values.metrics.port) (int .Values.metrics.sidecarPort) }}
{{- fail "metrics.port and metrics.sidecarPort must differ" }}
{{- end }}
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: {{ include "ringpipe.name" . }}
  namespace: {{ .Release.Namespace }}
  labels: {{- include "ringpipe.labels" . | nindent 4 }}
spec:
  selector:
    matchLabels: {{- include "ringpipe.selector" . | nindent 6 }}
  template:
    metadata:
      labels: {{- include "ringpipe.labels" . | nindent 8 }}
      annotations:
        kubectl.kubernetes.io/default-container: ringpipe
        # A change here rolls the pods. The rule and the sensors reach the running ones.
        checksum/fixed-config: {{ include "ringpipe.fixedConfig" . | sha256sum }}
        {{- range $key, $value := .Values.podAnnotations }}
        {{ quote $key }}: {{ quote $value }}
        {{- end }}
    spec:
      hostNetwork: true
      serviceAccountName: {{ include "ringpipe.name" . }}
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 15
      imagePullSecrets: {{ toJson .Values.imagePullSecrets }}
      tolerations: {{ toJson .Values.tolerations }}
      nodeSelector: {{ toJson .Values.nodeSelector }}
      {{- with .Values.priorityClassName }}
      priorityClassName: {{ quote . }}
      {{- end }}
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      initContainers:
        {{- if .Values.recorder.enabled }}
        # The kubelet makes a host path for root alone.
        - name: own-recording
          {{- include "ringpipe.container" . | nindent 10 }}
          command: [chown, "65532:65532", /var/lib/ringpipe]
          resources: {{ toJson .Values.sidecarResources }}
          securityContext:
            runAsNonRoot: false
            runAsUser: 0
            {{- include "ringpipe.security" (list "CHOWN") | nindent 12 }}
          volumeMounts:
            - {name: recording, mountPath: /var/lib/ringpipe}
        {{- end }}
        - name: prepare
          {{- include "ringpipe.container" . | nindent 10 }}
          args: [kubernetes, -c, /etc/ringpipe/ringpipe.yaml, --prepare]
          resources: {{ toJson .Values.sidecarResources }}
          securityContext: {{- include "ringpipe.security" list | nindent 12 }}
          volumeMounts:
            - {name: config, mountPath: /etc/ringpipe, readOnly: true}
            - {name: run, mountPath: /run/ringpipe}
      containers:
        - name: ringpipe
          {{- include "ringpipe.container" . | nindent 10 }}
          args: [run, -c, /run/ringpipe/ringpipe.yaml, --log-format, json]
          ports:
            - {name: metrics, containerPort: {{ .Values.metrics.port }}}
          startupProbe:
            {{- include "ringpipe.probe" (list . "/readyz" "metrics") | nindent 12 }}
            periodSeconds: 1
            failureThreshold: 120
          readinessProbe:
            {{- include "ringpipe.probe" (list . "/readyz" "metrics") | nindent 12 }}
            periodSeconds: 2
          livenessProbe: {{- include "ringpipe.probe" (list . "/healthz" "metrics") | nindent 12 }}
          resources: {{ toJson .Values.resources }}
          securityContext: {{- include "ringpipe.security" (list "NET_RAW") | nindent 12 }}
          volumeMounts:
            - {name: run, mountPath: /run/ringpipe}
            {{- if .Values.recorder.enabled }}
            - {name: recording, mountPath: /var/lib/ringpipe}
            {{- end }}
        - name: kubernetes
          {{- include "ringpipe.container" . | nindent 10 }}
          args:
            - kubernetes
            - --config=/etc/ringpipe/ringpipe.yaml
            {{- range .Values.mirror.namespaces }}
            - --namespace={{ . }}
            {{- end }}
            {{- range $selector := .Values.mirror.selectors }}
            {{- if kindIs "map" $selector }}
            {{- $terms := list }}
            {{- range $key, $value := $selector }}{{ $terms = append $terms (printf "%s=%s" $key (toJson $value | trimAll "\"")) }}{{ end }}
            {{- $selector = join "," $terms }}
            {{- end }}
            - {{ printf "--selector=%s" $selector | quote }}
            {{- end }}
            {{- with .Values.sensors.service }}
            - --sensors={{ $.Values.sensors.namespace | default $.Release.Namespace }}/{{ . }}
            {{- end }}
            - --brokers={{ .Release.Namespace }}/app.kubernetes.io/name=ringpipe,app.kubernetes.io/instance={{ .Release.Name }}
            - --listen=[$(METRICS_ADDRESS)]:{{ .Values.metrics.sidecarPort }}
            - --log-format=json
          ports:
            - {name: sidecar-metrics, containerPort: {{ .Values.metrics.sidecarPort }}}
          readinessProbe:
            {{- include "ringpipe.probe" (list . "/readyz" "sidecar-metrics") | nindent 12 }}
            periodSeconds: 2
          resources: {{ toJson .Values.sidecarResources }}
          securityContext: {{- include "ringpipe.security" list | nindent 12 }}
          volumeMounts:
            - {name: config, mountPath: /etc/ringpipe, readOnly: true}
            - {name: run, mountPath: /run/ringpipe}
            - {name: token, mountPath: /var/run/secrets/kubernetes.io/serviceaccount, readOnly: true}
      volumes:
        - {name: config, configMap: {name: {{ include "ringpipe.name" . }}}}
        - {name: run, emptyDir: {medium: Memory, sizeLimit: 64Mi}}
        - name: token
          projected:
            sources:
              - serviceAccountToken: {path: token, expirationSeconds: 3600}
              - configMap: {name: kube-root-ca.crt, items: [{key: ca.crt, path: ca.crt}]}
        {{- if .Values.recorder.enabled }}
        - {name: recording, hostPath: {path: {{ quote .Values.recorder.hostPath }}, type: DirectoryOrCreate}}
        {{- end }}
