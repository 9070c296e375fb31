{{- /* Values that would render, and then fail in the cluster. */ -}}
{{- $config := include "sealgate.config" . | fromYaml -}}
{{- $service := .Values.service -}}
{{- $node := .Values.node -}}
{{- if and (eq $service.type "ClusterIP") (or $service.nodePort $service.externalTrafficPolicy) -}}
  {{- fail "service.nodePort and service.externalTrafficPolicy need another service.type than ClusterIP" -}}
{{- else if eq $service.clusterIP "None" -}}
  {{- fail "service.clusterIP cannot be None: nodes do not use the cluster's DNS" -}}
{{- else if .Values.config.tls -}}
  {{- fail "set tls.secretName in place of config.tls" -}}
{{- else if and $config.auditLog (ne $config.auditLog "-") (not (hasPrefix "/" $config.auditLog)) -}}
  {{- fail "config.auditLog must be - or a path under /var/cache/sealgate, since the configuration's folder is read-only" -}}
{{- else if and (or $node.ca $node.caSecret $node.certificateSecret) (not $node.remove) (not (hasPrefix "https:" $node.address)) -}}
  {{- fail "node.ca, node.caSecret and node.certificateSecret need a node.address that starts with https://" -}}
{{- else if and $node.ca $node.caSecret -}}
  {{- fail "set node.ca or node.caSecret, not both" -}}
{{- end -}}
{{- if .Values.config.admission -}}
  {{- fail "set admission.enabled in place of config.admission" -}}
{{- else if include "sealgate.admits" . -}}
  {{- $admission := .Values.admission -}}
  {{- if not .Values.tls.secretName -}}
    {{- fail (printf "admission needs tls.secretName, with a certificate for %s.%s.svc" (include "sealgate.name" .) .Release.Namespace) -}}
  {{- else if eq (empty $admission.caBundle) (empty $admission.injectCAFrom) -}}
    {{- fail "set one of admission.caBundle and admission.injectCAFrom" -}}
  {{- else if not (or (eq $service.type "ClusterIP") $admission.clientCA) -}}
    {{- fail "this service.type opens the webhook beyond the cluster; set admission.clientCA" -}}
  {{- end -}}
{{- end -}}
{{- range $config.upstreams -}}
  {{- $auth := default dict .auth -}}
  {{- if and $auth.fromClient (not $config.tls) (not $config.forwardProxy) -}}
    {{- fail (printf "upstream %s takes its clients' passwords, which needs tls.secretName" .name) -}}
  {{- else if and (or (hasPrefix "*" .name) (omit $auth "fromClient")) (not $config.auth) (not $config.allowAnonymous) -}}
    {{- fail (printf "anyone who reaches the Service could use upstream %s; set config.auth, or config.allowAnonymous" .name) -}}
  {{- end -}}
{{- end -}}
