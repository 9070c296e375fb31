{{- $scheme := ternary "HTTPS" "HTTP" (ne .Values.tls.secretName "") -}}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "sealgate.metadata" . | nindent 2 }}
spec:
  replicas: {{ .Values.replicas }}
  # The old replicas serve the new one's image.
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels:
      {{- include "sealgate.selector" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- merge (include "sealgate.selector" . | fromYaml) .Values.podLabels | toYaml | nindent 8 }}
      annotations:
        {{- with .Values.config }}
        # Every other setting is reloaded as it changes.
        checksum/restart: {{ list .auditLog (dig "cache" "s3" "" .) (dig "limits" "connections" "" .) $.Values.serviceAccount | toJson | sha256sum | quote }}
        {{- end }}
        {{- with .Values.podAnnotations }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
    spec:
      serviceAccountName: {{ include "sealgate.name" . }}
      {{- if and (include "sealgate.admits" .) .Values.admission.pullSecrets }}
      automountServiceAccountToken: true
      {{- end }}
      {{- include "sealgate.podSettings" . | nindent 6 }}
      # shutdownDelay, the 30 seconds that pulls get to finish, and 20 for the bucket.
      terminationGracePeriodSeconds: {{ toDate "2006Z07" "1970Z" | dateModify (toString (default "0s" .Values.config.shutdownDelay)) | unixEpoch | add 50 }}
      topologySpreadConstraints:
        {{- range .Values.spread }}
        - topologyKey: {{ quote . }}
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              {{- include "sealgate.selector" $ | nindent 14 }}
        {{- end }}
      containers:
        - name: sealgate
          args: [serve, --config=/etc/sealgate/sealgate.yaml]
          {{- include "sealgate.containerSettings" . | nindent 10 }}
          ports:
            - {name: registry, containerPort: 5000}
            - {name: admin, containerPort: 5001}
            {{- if include "sealgate.admits" . }}
            - {name: admission, containerPort: 8443}
            {{- end }}
          livenessProbe:
            httpGet: {path: /healthz, port: admin, scheme: {{ $scheme }}}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: admin, scheme: {{ $scheme }}}
            periodSeconds: 2
            timeoutSeconds: 2
          volumeMounts:
            - {name: config, mountPath: /etc/sealgate, readOnly: true}
            - {name: cache, mountPath: /var/cache/sealgate}
      volumes:
        - {{ include "sealgate.configVolume" (dict "root" . "configMap" (include "sealgate.name" .)) | indent 10 | trim }}
        - name: cache
          {{- default (dict "emptyDir" dict) .Values.cacheVolume | toYaml | nindent 10 }}
