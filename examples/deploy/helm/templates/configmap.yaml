apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "sealgate.metadata" . | nindent 2 }}
data:
  {{- include "sealgate.files" . | nindent 2 }}
