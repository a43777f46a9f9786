{{/* flame-cluster.yaml. One file serves every role, because each mounts its own certificate at one path. */}}
{{- define "flame.clusterFile" -}}
{{ mergeOverwrite (include "flame.clusterSettings" . | fromYaml) .Values.extraConfig | toYaml }}
{{- end }}

{{- define "flame.clusterSettings" -}}
{{- $cluster := .Values.cluster -}}
{{- $fullname := include "flame.fullname" . -}}
cluster:
  name: {{ $cluster.name | default $fullname | quote }}
  endpoint: {{ include "flame.managerEndpoint" . }}
  resreq: {{ quote $cluster.resreq }}
  policies: {{ toJson $cluster.policies }}
  {{- if not .Values.postgres.secretName }}
  storage: {{ quote $cluster.storage }}
  {{- else if .Values.postgres.caSecretName }}
  storage_ca_file: /etc/flame/postgres/ca.crt
  {{- end }}
  limits:
    max_sessions: {{ int $cluster.limits.maxSessions }}
    max_executors: {{ int $cluster.limits.maxExecutors }}
  recovery:
    session:
      retry_limits: {{ int $cluster.recovery.session.retryLimits }}
  {{- if .Values.tls.enabled }}
  tls:
    cert_file: {{ .Values.tls.mountPath }}/tls.crt
    key_file: {{ .Values.tls.mountPath }}/tls.key
    ca_file: {{ .Values.tls.mountPath }}/ca.crt
  {{- end }}
  {{- if $cluster.insecureAllowAnyone }}
  insecure_allow_anyone: true
  {{- end }}
  {{- if .Values.provisioner.enabled }}
  provisioner:
    min_workers: {{ int .Values.provisioner.minWorkers }}
    max_workers: {{ int .Values.provisioner.maxWorkers }}
    resources: {{ quote .Values.provisioner.resources }}
    idle_timeout: {{ int .Values.provisioner.idleTimeout }}
    command: {{ include "flame.command" "worker" }}
    kubernetes:
      namespace: {{ quote .Release.Namespace }}
      template: /usr/local/flame/conf/worker-pod.yaml
      {{- /* It lasts as long as the release, which a manager's pod does not. */}}
      owner: { api_version: v1, kind: ConfigMap, name: {{ $fullname }}-config }
  {{- end }}
{{- with .Values.objectCache }}
cache:
  endpoint: {{ include "flame.cacheEndpoint" $ }}
  {{- with .networkInterface }}
  network_interface: {{ quote . }}
  {{- end }}
  storage: {{ quote .storage }}
  max_disk: {{ quote .maxDisk }}
  eviction:
    policy: {{ .eviction.policy }}
    max_memory: {{ quote .eviction.maxMemory }}
    {{- with .eviction.maxObjects }}
    max_objects: {{ int . }}
    {{- end }}
{{- end }}
{{- end }}
