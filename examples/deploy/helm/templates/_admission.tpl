{{- /* An object of the whole cluster is named for its release's namespace too. */ -}}
{{- define "sealgate.clusterName" -}}
{{ include "sealgate.name" . }}.{{ .Release.Namespace }}
{{- end }}

{{- define "sealgate.clusterMetadata" -}}
name: {{ include "sealgate.clusterName" . }}
labels:
  {{- include "sealgate.selector" . | nindent 2 }}
{{- end }}

{{- define "sealgate.webhookMetadata" -}}
{{ include "sealgate.clusterMetadata" . }}
{{- with .Values.admission.injectCAFrom }}
annotations:
  cert-manager.io/inject-ca-from: {{ printf "%s/%s" $.Release.Namespace . | quote }}
{{- end }}
{{- end }}

{{- /* What all webhooks have in common. It takes root and a path. */ -}}
{{- define "sealgate.webhook" -}}
{{- $admission := .root.Values.admission -}}
{{- $exempt := list .root.Release.Namespace (include "sealgate.nodeNamespace" .root) "kube-system" -}}
admissionReviewVersions: [v1]
sideEffects: NoneOnDryRun
timeoutSeconds: {{ default 10 $admission.timeoutSeconds }}
clientConfig:
  service: {name: {{ include "sealgate.name" .root }}, namespace: {{ .root.Release.Namespace | quote }}, port: 8443, path: {{ .path }}}
  {{- with $admission.caBundle }}
  caBundle: {{ ternary (b64enc .) . (contains "-----BEGIN" .) | quote }}
  {{- end }}
namespaceSelector:
  matchExpressions:
    - {key: kubernetes.io/metadata.name, operator: NotIn, values: {{ concat $exempt (default list $admission.exemptNamespaces) | uniq | toJson }}}
{{- end }}

{{- /* The conditions are for the time when no replica is up: a pod can then still be labelled, and deleted. */ -}}
{{- define "sealgate.podWebhook" -}}
{{ include "sealgate.webhook" . }}
failurePolicy: Fail
rules:
  - {apiGroups: [""], apiVersions: [v1], resources: [pods, pods/ephemeralcontainers], operations: [CREATE, UPDATE]}
matchConditions:
  - name: not-a-mirror-pod
    expression: >-
      !(has(object.metadata.annotations) && 'kubernetes.io/config.mirror' in object.metadata.annotations &&
      request.userInfo.groups.exists(g, g in ['system:nodes', 'system:masters']))
  - name: spec-changes
    expression: oldObject == null || object.spec != oldObject.spec
{{- end }}
