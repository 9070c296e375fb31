{{- /* These take root, and the hook's name and events. What a hook needs exists only while it runs. */ -}}
{{- define "sealgate.hookName" -}}
{{- printf "%s-%s" (include "sealgate.name" .root | trunc 54 | trimSuffix "-") .name -}}
{{- end }}

{{- define "sealgate.hookMetadata" -}}
name: {{ include "sealgate.hookName" . }}
namespace: {{ default .root.Release.Namespace .namespace | quote }}
labels:
  app.kubernetes.io/name: sealgate-hook
  app.kubernetes.io/instance: {{ .root.Release.Name | quote }}
annotations:
  helm.sh/hook: {{ .events }}
  helm.sh/hook-weight: {{ ternary "1" "0" (hasKey . "args") | quote }}
  helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
  helm.sh/hook-output-log-policy: hook-failed
{{- end }}

{{- /* It also takes args; withConfig, for the new configuration; and rules, by namespace, for the API. */ -}}
{{- define "sealgate.hook" -}}
{{- $name := include "sealgate.hookName" . }}
{{- $part := omit . "args" }}
{{- if .withConfig }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "sealgate.hookMetadata" $part | nindent 2 }}
data:
  {{- include "sealgate.files" .root | nindent 2 }}
{{- end }}
---
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "sealgate.hookMetadata" $part | nindent 2 }}
automountServiceAccountToken: {{ hasKey . "rules" }}
{{- range $namespace, $rule := .rules }}
{{- $metadata := include "sealgate.hookMetadata" (merge (dict "namespace" $namespace) $part) }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  {{- $metadata | nindent 2 }}
rules: [{{ toJson $rule }}]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  {{- $metadata | nindent 2 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ $name }}}
subjects: [{kind: ServiceAccount, name: {{ $name }}, namespace: {{ $.root.Release.Namespace | quote }}}]
{{- end }}
---
apiVersion: batch/v1
kind: Job
metadata:
  {{- include "sealgate.hookMetadata" . | nindent 2 }}
spec:
  backoffLimit: 0
  activeDeadlineSeconds: 1800
  ttlSecondsAfterFinished: 86400
  template:
    metadata:
      labels:
        {{- merge (dict "app.kubernetes.io/name" "sealgate-hook" "app.kubernetes.io/instance" .root.Release.Name "sidecar.istio.io/inject" "false") .root.Values.podLabels | toYaml | nindent 8 }}
      # A service mesh's sidecar would keep the Job from ending.
      annotations: {linkerd.io/inject: disabled}
    spec:
      restartPolicy: Never
      serviceAccountName: {{ $name }}
      {{- include "sealgate.podSettings" .root | nindent 6 }}
      containers:
        - name: {{ .name }}
          args: {{ toJson .args }}
          {{- include "sealgate.containerSettings" .root | nindent 10 }}
      {{- if .withConfig }}
          volumeMounts:
            - {name: config, mountPath: /etc/sealgate, readOnly: true}
            - {name: cache, mountPath: /var/cache/sealgate}
      volumes:
        # A secret that is missing then fails the check by name, and does not hold the pod up.
        - {{ include "sealgate.configVolume" (dict "root" .root "configMap" $name "optional" true) | indent 10 | trim }}
        - {name: cache, emptyDir: {}}
      {{- end }}
{{- end }}
