{{- define "sealgate.nodeNamespace" -}}
{{- default .Release.Namespace .Values.node.namespace -}}
{{- end }}

{{- define "sealgate.nodeMetadata" -}}
name: {{ include "sealgate.name" . }}-node
namespace: {{ include "sealgate.nodeNamespace" . | quote }}
labels:
  {{- include "sealgate.nodeSelector" . | nindent 2 }}
{{- end }}

{{- /* A node does not use the cluster's DNS, so the kubelet fills in the Service's address. It does that only within a namespace. */ -}}
{{- define "sealgate.nodeAddress" -}}
{{- if .Values.node.address -}}
  {{- .Values.node.address -}}
{{- else if .Values.tls.secretName -}}
  {{- fail "with tls.secretName, set node.address to a URL whose host is in the certificate, and which nodes can reach" -}}
{{- else if eq (include "sealgate.nodeNamespace" .) .Release.Namespace -}}
  {{- printf "http://$(%s_SERVICE_HOST):%d" (include "sealgate.name" . | upper | replace "-" "_") (int .Values.service.port) -}}
{{- else if .Values.service.clusterIP -}}
  {{- printf "http://%s:%d" .Values.service.clusterIP (int .Values.service.port) -}}
{{- else -}}
  {{- fail "with node.namespace, set service.clusterIP or node.address" -}}
{{- end -}}
{{- end }}

{{- define "sealgate.nodeArgs" -}}
- node
{{- with .Values.node }}
{{- if .remove }}
- remove
{{- else }}
- install
- {{ printf "--address=%s" (include "sealgate.nodeAddress" $) | quote }}
- {{ printf "--containerd-config=%s/config.toml" .containerdDir | quote }}
- --wait
{{- range .direct }}
- {{ printf "--direct=%s" . | quote }}
{{- end }}
{{- if or .ca .caSecret }}
- --ca=/etc/sealgate/ca.crt
{{- end }}
{{- if .certificateSecret }}
- --client-cert=/etc/sealgate/tls.crt
- --client-key=/etc/sealgate/tls.key
{{- end }}
{{- if .loginSecret }}
- --login-file=/etc/sealgate/login
{{- end }}
{{- end }}
- {{ printf "--hosts-dir=%s" .hostsDir | quote }}
- --keep
- --ready-file=/run/sealgate/ready
{{- end }}
{{- end }}

{{- define "sealgate.nodeAccess" -}}
{{- if not .Values.node.remove }}
{{- if .Values.node.ca }}
- configMap: {name: {{ include "sealgate.name" . }}-node}
{{- end }}
{{- with .Values.node.caSecret }}
- secret: {name: {{ quote . }}, items: [{key: ca.crt, path: ca.crt}]}
{{- end }}
{{- with .Values.node.certificateSecret }}
- secret: {name: {{ quote . }}, items: [{key: tls.crt, path: tls.crt}, {key: tls.key, path: tls.key}]}
{{- end }}
{{- with .Values.node.loginSecret }}
- secret: {name: {{ quote . }}, items: [{key: login, path: login}]}
{{- end }}
{{- end }}
{{- end }}

{{- define "sealgate.daemonSetSpec" -}}
# A pod that fails again and again never counts as available.
minReadySeconds: {{ ternary 0 2 .Values.node.remove }}
updateStrategy:
  rollingUpdate: {maxUnavailable: {{ ternary "100%" "10%" .Values.node.remove }}}
selector:
  matchLabels:
    {{- include "sealgate.nodeSelector" . | nindent 4 }}
template:
  metadata:
    labels:
      {{- include "sealgate.nodeSelector" . | nindent 6 }}
  spec:
    # It starts before the pod network does, and reaches the proxy as containerd will.
    hostNetwork: true
    dnsPolicy: Default
    automountServiceAccountToken: false
    priorityClassName: {{ .Values.node.priorityClassName | quote }}
    imagePullSecrets: {{ toJson .Values.image.pullSecrets }}
    nodeSelector: {{ merge (dict "kubernetes.io/os" "linux") .Values.node.nodeSelector | toJson }}
    tolerations: [{operator: Exists}]
    securityContext:
      seccompProfile: {type: RuntimeDefault}
    # One container, so that kubectl logs shows any failure.
    containers:
      - name: keep
        image: {{ include "sealgate.image" . }}
        imagePullPolicy: IfNotPresent
        args:
          {{- include "sealgate.nodeArgs" . | nindent 10 }}
        # The pod is ready only once its node is set up and has passed the check. Process 1 is Sealgate.
        startupProbe:
          exec: {command: [/proc/1/exe, chart, ready, /run/sealgate/ready]}
          initialDelaySeconds: 1
          periodSeconds: 2
          timeoutSeconds: 10
          failureThreshold: 43200
        terminationMessagePolicy: FallbackToLogsOnError
        resources:
          requests: {cpu: 1m, memory: 24Mi}
          limits: {memory: 128Mi}
        securityContext:
          runAsUser: 0 # containerd's folder is root's
          allowPrivilegeEscalation: false
          readOnlyRootFilesystem: true
          capabilities: {drop: [ALL]}
        volumeMounts:
          - {name: containerd, mountPath: {{ .Values.node.containerdDir | quote }}, readOnly: true}
          - {name: hosts, mountPath: {{ .Values.node.hostsDir | quote }}}
          - {name: state, mountPath: /run/sealgate}
          {{- if include "sealgate.nodeAccess" . }}
          - {name: access, mountPath: /etc/sealgate, readOnly: true}
          {{- end }}
    volumes:
      - name: containerd
        hostPath: {path: {{ .Values.node.containerdDir | quote }}, type: Directory}
      - name: hosts
        hostPath: {path: {{ .Values.node.hostsDir | quote }}, type: DirectoryOrCreate}
      - name: state
        emptyDir: {medium: Memory}
      {{- with include "sealgate.nodeAccess" . }}
      - name: access
        projected:
          sources:
            {{- trim . | nindent 12 }}
      {{- end }}
{{- end }}
