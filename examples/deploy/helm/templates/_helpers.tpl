{{- define "sealgate.name" -}}
{{- ternary .Release.Name (printf "%s-sealgate" .Release.Name) (contains "sealgate" .Release.Name) | trunc 58 | trimSuffix "-" -}}
{{- end }}

{{- define "sealgate.selector" -}}
app.kubernetes.io/name: sealgate
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "sealgate.nodeSelector" -}}
app.kubernetes.io/name: sealgate-node
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "sealgate.metadata" -}}
name: {{ include "sealgate.name" . }}
namespace: {{ .Release.Namespace | quote }}
labels:
  {{- include "sealgate.selector" . | nindent 2 }}
  app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end }}

{{- define "sealgate.image" -}}
{{- with .Values.image -}}
{{ printf "%s%s" .repository (ternary (printf "@%s" .digest) (printf ":%s" .tag) (ne .digest "")) | quote }}
{{- end -}}
{{- end }}

{{- /* Values that are reused from an earlier release have no admission. */ -}}
{{- define "sealgate.admits" -}}
{{- if (default dict .Values.admission).enabled }}true{{ end -}}
{{- end }}

{{- define "sealgate.config" -}}
{{- $config := mergeOverwrite (deepCopy .Values.config) (dict "listen" ":5000" "admin" ":5001" "cache" (dict "dir" "/var/cache/sealgate")) -}}
{{- if .Values.tls.secretName -}}
  {{- $_ := set $config "tls" (dict "cert" "tls/tls.crt" "key" "tls/tls.key") -}}
{{- end -}}
{{- if include "sealgate.admits" . -}}
  {{- $admission := merge (pick .Values.admission "pinDigests" "pullSecrets") (dict "listen" ":8443") -}}
  {{- with .Values.admission.clientCA }}{{ $_ := set $admission "clientCA" . }}{{ end -}}
  {{- $_ := set $config "admission" $admission -}}
{{- end -}}
{{- /* The kubelet evicts pods when less than 15% of the node's disk is free. */ -}}
{{- if not (or (hasKey $config.cache "keepFree") (omit (default dict .Values.cacheVolume) "emptyDir" "hostPath")) -}}
  {{- $_ := set $config.cache "keepFree" "20%" -}}
{{- end -}}
{{- range $config.rules -}}
  {{- if and (or .minAge .immutableTags) (not $config.cache.s3) (not $.Values.cacheVolume.persistentVolumeClaim) -}}
    {{- fail "minAge and immutableTags need a history that outlasts a pod: set config.cache.s3" -}}
  {{- end -}}
{{- end -}}
{{- /* Within the cluster, and with no credentials or tunnel to lend, the proxy gives a pod nothing that it lacks. */ -}}
{{- $harmless := and (eq .Values.service.type "ClusterIP") (not $config.auth) (not $config.forwardProxy) -}}
{{- range $config.upstreams -}}
  {{- if or (omit (default dict .auth) "fromClient") (dig "tls" "cert" "" .) -}}
    {{- $harmless = false -}}
  {{- end -}}
{{- end -}}
{{- if and $harmless (not (hasKey $config "allowAnonymous")) -}}
  {{- $_ := set $config "allowAnonymous" true -}}
{{- end -}}
{{- toYaml $config -}}
{{- end }}

{{- define "sealgate.files" -}}
{{- merge (dict "sealgate.yaml" (include "sealgate.config" .)) .Values.files | toYaml -}}
{{- end }}

{{- /* The configuration's folder. It takes root, the name of a configMap, and whether secrets are optional. */ -}}
{{- define "sealgate.configVolume" -}}
name: config
projected:
  sources:
    - configMap: {name: {{ .configMap }}}
    {{- range .root.Values.secrets }}
    - secret: {name: {{ quote . }}{{ if $.optional }}, optional: true{{ end }}}
    {{- end }}
    {{- with .root.Values.tls.secretName }}
    - secret: {name: {{ quote . }}, items: [{key: tls.crt, path: tls/tls.crt}, {key: tls.key, path: tls/tls.key}]{{ if $.optional }}, optional: true{{ end }}}
    {{- end }}
{{- end }}

{{- /*
The cluster's DNS is an image that may have to be pulled, so replicas do without it, unless they dial a host that is not
plainly public. That is an IP address, or a name with a common ending, or with a country's and no port.
*/ -}}
{{- define "sealgate.dnsPolicy" -}}
{{- $urls := list (omit .Values.config "rules") -}}
{{- range .Values.config.upstreams -}}
  {{- if not (or .url (eq .name "*")) }}{{ $urls = append $urls (print "https://" (trimPrefix "*." .name)) }}{{ end -}}
{{- end -}}
{{- range .Values.env -}}
  {{- $isProxy := regexMatch "^HTTPS?_PROXY$" (upper .name) | and .value -}}
  {{- $urls = append $urls (ternary (print "http://" .value | replace "http://http" "http") .value (not (empty $isProxy))) -}}
{{- end -}}
{{- $public := `([/@][\d.]+|localhost|\.(com|net|org|io|dev|aws|cloud|goog|gov|edu|internal|example))(:\d+)?["/]$|\.[a-z]{2}["/]$` -}}
{{- $policy := "Default" -}}
{{- range regexFindAll `://([^"/@]*@)?[\w.-]+(:\d+)?["/]` (toJson $urls) -1 -}}
  {{- if not (regexMatch $public .) }}{{ $policy = "ClusterFirst" }}{{ end -}}
{{- end -}}
{{- default $policy .Values.dnsPolicy -}}
{{- end }}

{{- /* A limit alone is also the request. */ -}}
{{- define "sealgate.resources" -}}
{{- $resources := deepCopy (default dict .Values.resources) -}}
{{- if not (dig "limits" "ephemeral-storage" "" $resources) -}}
  {{- $resources = merge $resources (dict "requests" (dict "ephemeral-storage" "128Mi")) -}}
{{- end -}}
{{- toJson $resources -}}
{{- end }}

{{- /* What the replicas and the hooks' pods have in common. */ -}}
{{- define "sealgate.podSettings" -}}
enableServiceLinks: false
dnsPolicy: {{ include "sealgate.dnsPolicy" . }}
priorityClassName: {{ .Values.priorityClassName | quote }}
imagePullSecrets: {{ toJson .Values.image.pullSecrets }}
nodeSelector: {{ toJson .Values.nodeSelector }}
tolerations: {{ toJson .Values.tolerations }}
securityContext:
  runAsNonRoot: true
  fsGroup: 65532
  seccompProfile: {type: RuntimeDefault}
{{- end }}

{{- define "sealgate.containerSettings" -}}
image: {{ include "sealgate.image" . }}
imagePullPolicy: IfNotPresent
env: {{ toJson .Values.env }}
envFrom: {{ toJson .Values.envFrom }}
resources: {{ include "sealgate.resources" . }}
terminationMessagePolicy: FallbackToLogsOnError
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
{{- end }}
