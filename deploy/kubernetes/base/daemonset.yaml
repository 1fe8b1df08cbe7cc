apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: ringpipe
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: ringpipe}
  template:
    metadata:
      labels: {app.kubernetes.io/name: ringpipe}
    spec:
      hostNetwork: true
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 15
      tolerations: [{operator: Exists}]
      nodeSelector: {kubernetes.io/os: linux}
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: ringpipe
          image: ringpipe
          args: [run, -c, /etc/ringpipe/ringpipe.yaml, --watch, --log-format, json]
          env:
            - name: NODE_ADDRESS
              valueFrom: {fieldRef: {fieldPath: status.hostIP}}
          ports:
            - {name: metrics, containerPort: 9464}
          startupProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 2
            failureThreshold: 60
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
          resources:
            # No CPU limit: a throttled lcore loses packets.
            requests: {cpu: 500m, memory: 160Mi}
            limits: {memory: 256Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL], add: [NET_RAW]}
          volumeMounts:
            - {name: config, mountPath: /etc/ringpipe, readOnly: true}
            - {name: run, mountPath: /run/ringpipe}
      volumes:
        - {name: config, configMap: {name: ringpipe}}
        - {name: run, emptyDir: {medium: Memory, sizeLimit: 1Mi}}
