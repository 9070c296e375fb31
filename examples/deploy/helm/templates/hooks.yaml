{{- if ne (toString .Values.hooks) "false" }}
{{- $config := "--config=/etc/sealgate/sealgate.yaml" }}
{{- $nodeNamespace := include "sealgate.nodeNamespace" . }}
{{- $instance := printf "app.kubernetes.io/instance=%s" .Release.Name }}

{{- /* A policy that no replica could load fails the upgrade before anything has changed. A rollback can lead to such an upgrade. */}}
{{- include "sealgate.hook" (dict "root" . "name" "check" "events" "pre-upgrade,pre-rollback" "withConfig" true "args" (list "check" $config)) }}

{{- /* The upgrade ends when the policy is in force. */}}
{{- $onPods := dict "apiGroups" (list "") "resources" (list "pods") "verbs" (list "list" "patch") }}
{{- $rules := dict .Release.Namespace $onPods }}
{{- $args := list "chart" "reload" $config (print "--namespace=" .Release.Namespace) (print "--selector=app.kubernetes.io/name=sealgate," $instance) }}
{{- if include "sealgate.nodeAccess" . | and .Values.node.enabled }}
  {{- $_ := set $rules $nodeNamespace $onPods }}
  {{- $args = concat $args (list (print "--node-namespace=" $nodeNamespace) (print "--node-selector=app.kubernetes.io/name=sealgate-node," $instance)) }}
{{- end }}
{{- include "sealgate.hook" (dict "root" . "name" "reload" "events" "post-upgrade,post-rollback" "withConfig" true "args" $args "rules" $rules) }}

{{- /* A node that stayed set up could pull nothing once the proxy is gone. */}}
{{- if or .Values.node.enabled .Values.node.remove }}
  {{- $daemonSet := print (include "sealgate.name" .) "-node" }}
  {{- $undoing := dict "Release" .Release "Values" (dict "image" .Values.image "node" (set (deepCopy .Values.node) "remove" true)) }}
  {{- $patch := dict "spec" (include "sealgate.daemonSetSpec" $undoing | fromYaml) | toJson }}
  {{- $onDaemonSet := dict "apiGroups" (list "apps") "resources" (list "daemonsets") "resourceNames" (list $daemonSet) "verbs" (list "get" "patch") }}
  {{- $args := list "chart" "set-back" $nodeNamespace $daemonSet $patch }}
  {{- include "sealgate.hook" (dict "root" . "name" "set-back" "events" "pre-delete" "args" $args "rules" (dict $nodeNamespace $onDaemonSet)) }}
{{- end }}
{{- end }}
