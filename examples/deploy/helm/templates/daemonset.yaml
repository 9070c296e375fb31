{{- if or .Values.node.enabled .Values.node.remove }}
apiVersion: apps/v1
kind: DaemonSet
metadata:
  {{- include "sealgate.nodeMetadata" . | nindent 2 }}
spec:
  {{- include "sealgate.daemonSetSpec" . | nindent 2 }}
{{- with .Values.node.ca }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "sealgate.nodeMetadata" $ | nindent 2 }}
data:
  ca.crt: {{ toJson . }}
{{- end }}
{{- end }}
