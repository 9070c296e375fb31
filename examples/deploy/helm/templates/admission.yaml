{{- if include "sealgate.admits" . }}
{{- $admission := .Values.admission }}
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingWebhookConfiguration
metadata:
  {{- include "sealgate.webhookMetadata" . | nindent 2 }}
webhooks:
  - name: pods.admission.sealgate
    {{- include "sealgate.podWebhook" (dict "root" . "path" "/validate") | nindent 4 }}
  - name: workloads.admission.sealgate
    {{- include "sealgate.webhook" (dict "root" . "path" "/validate") | nindent 4 }}
    failurePolicy: Ignore # it only warns
    rules:
      - {apiGroups: [apps], apiVersions: [v1], resources: [deployments, replicasets, statefulsets, daemonsets], operations: [CREATE, UPDATE]}
      - {apiGroups: [batch], apiVersions: [v1], resources: [jobs, cronjobs], operations: [CREATE, UPDATE]}
      - {apiGroups: [""], apiVersions: [v1], resources: [replicationcontrollers], operations: [CREATE, UPDATE]}
{{- if ne (toString $admission.pinDigests) "false" }}
---
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingWebhookConfiguration
metadata:
  # They are called in the order of their names, and others may replace an image.
  {{- include "sealgate.webhookMetadata" . | trimPrefix "name: " | print "name: zz-" | nindent 2 }}
webhooks:
  - name: pin.admission.sealgate
    reinvocationPolicy: IfNeeded # for the containers that later webhooks add
    {{- include "sealgate.podWebhook" (dict "root" . "path" "/mutate") | nindent 4 }}
{{- end }}
{{- if $admission.pullSecrets }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  {{- include "sealgate.clusterMetadata" . | nindent 2 }}
rules: [{apiGroups: [""], resources: [secrets], verbs: [get]}]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  {{- include "sealgate.clusterMetadata" . | nindent 2 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: {{ include "sealgate.clusterName" . }}}
subjects: [{kind: ServiceAccount, name: {{ include "sealgate.name" . }}, namespace: {{ .Release.Namespace | quote }}}]
{{- end }}
{{- with $admission.allowFrom }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "sealgate.metadata" $ | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "sealgate.selector" $ | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: 5000}, {port: 5001}]
    - ports: [{port: 8443}]
      from:
        {{- range . }}
        - ipBlock: {cidr: {{ quote . }}}
        {{- end }}
{{- end }}
{{- end }}
