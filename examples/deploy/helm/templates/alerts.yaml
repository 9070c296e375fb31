{{- if .Values.metrics.alerts }}
{{- $here := printf "namespace=%q" .Release.Namespace }}
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  {{- include "sealgate.metadata" . | nindent 2 }}
    {{- with .Values.metrics.labels }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
spec:
  groups:
    - name: sealgate
      rules:
        - alert: SealgateDown
          expr: absent(sealgate_build_info{ {{- $here -}} })
          for: 2m
          labels: {severity: critical}
          annotations:
            summary: No replica is up, so a node that is set up can pull no image.
        {{- if .Values.node.enabled }}
        - alert: SealgateNodeNotSetUp
          expr: kube_daemonset_status_number_unavailable{ {{- printf "namespace=%q,daemonset=\"%s-node\"" (include "sealgate.nodeNamespace" .) (include "sealgate.name" .) -}} } > 0
          for: 10m
          labels: {severity: critical}
          annotations:
            summary: A node may pull round the proxy. The log of its pod of the DaemonSet says why.
        {{- end }}
        - alert: SealgateReloadFailed
          expr: max(sealgate_config_reload_failed{ {{- $here -}} }) == 1
          for: 2m
          labels: {severity: critical}
          annotations:
            summary: The old policy is still in force, and a new replica cannot start. The log says why, at RELOAD FAILED.
        - alert: SealgatePullsUndecided
          expr: sum(rate(sealgate_decisions_total{ {{- $here -}} ,outcome="undecided"}[5m])) > 0
          for: 10m
          labels: {severity: warning}
          annotations:
            summary: Pulls fail because an upstream or their signatures cannot be reached.
        - alert: SealgateTagMoved
          expr: sum(increase(sealgate_moved_tags_total{ {{- $here -}} }[15m])) > 0
          labels: {severity: warning}
          annotations:
            summary: An immutable tag names another image. The audit log has both digests.
        - alert: SealgateCertificateExpires
          expr: min by (setting) (sealgate_certificate_expiry_timestamp_seconds{ {{- $here -}} }) - time() < 14 * 86400
          labels: {severity: warning}
          annotations:
            summary: {{ "The certificate in {{ $labels.setting }} expires within 14 days." | quote }}
        - alert: SealgateSignerExpires
          expr: min by (signer) (sealgate_signer_expiry_timestamp_seconds{ {{- $here -}} }) - time() < 30 * 86400
          labels: {severity: warning}
          annotations:
            summary: {{ "A key or certificate of the signer {{ $labels.signer }} expires within 30 days." | quote }}
{{- end }}
