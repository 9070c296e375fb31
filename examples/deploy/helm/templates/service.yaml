apiVersion: v1
kind: Service
metadata:
  {{- include "sealgate.metadata" . | nindent 2 }}
  annotations: {{ toJson .Values.service.annotations }}
spec:
  selector:
    {{- include "sealgate.selector" . | nindent 4 }}
  {{- /* Without a bucket, only the replica that admitted a manifest serves its layers. Some clouds' balancers refuse an affinity. */}}
  {{- $isAlone := and (eq .Values.service.type "LoadBalancer") (eq (int .Values.replicas) 1) }}
  sessionAffinity: {{ .Values.service.sessionAffinity | default (ternary "None" "ClientIP" (or (not (empty (dig "cache" "s3" "" .Values.config))) $isAlone)) }}
  {{- with .Values.service }}
  type: {{ .type }}
  {{- with .clusterIP }}
  clusterIP: {{ quote . }}
  {{- end }}
  {{- with .externalTrafficPolicy }}
  externalTrafficPolicy: {{ . }}
  {{- end }}
  ports:
    - name: registry
      port: {{ .port }}
      targetPort: registry
      {{- with .nodePort }}
      nodePort: {{ . }}
      {{- end }}
  {{- end }}

    {{- if include "sealgate.admits" . }}
    - {name: admission, port: 8443, targetPort: admission}
    {{- end }}
