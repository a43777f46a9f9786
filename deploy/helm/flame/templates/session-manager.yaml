{{- if .Values.sessionManager.enabled }}
{{- $values := .Values.sessionManager }}
{{- $self := list . "session-manager" }}
{{- $fullname := include "flame.fullname" . }}
{{- $hasClaim := and $values.persistence.enabled (not .Values.postgres.secretName) }}

{{- $apiKey := dict "name" (include "flame.apiKeySecret" .) "key" "api-key" }}
{{- $pod := dict
  "root" . "component" "session-manager" "values" $values "role" "manager" "port" "frontend"
  "command" (include "flame.command" "manager" | fromYamlArray)
  "home" (dict "emptyDir" dict)
  "env" (list (dict "name" "FLAME_API_KEY" "valueFrom" (dict "secretKeyRef" $apiKey)))
  "container" (dict "ports" (list
    (dict "name" "frontend" "containerPort" $values.service.frontendPort)
    (dict "name" "backend" "containerPort" $values.service.backendPort))) }}
{{- if $hasClaim }}
  {{- $claim := dict "claimName" (printf "%s-session-manager-data" $fullname) }}
  {{- $_ := set $pod "home" (dict "persistentVolumeClaim" $claim) }}
{{- end }}
{{- with .Values.postgres.secretName }}
  {{- $url := dict "name" "FLAME_STORAGE" "valueFrom" (dict "secretKeyRef" (dict "name" . "key" "url")) }}
  {{- $_ := set $pod "env" (append $pod.env $url) }}
{{- end }}
{{- with .Values.postgres.caSecretName }}
  {{- $secret := dict "secretName" . "items" (list (dict "key" "ca.crt" "path" "ca.crt")) }}
  {{- $_ := set $pod "volumes" (list (dict "name" "postgres" "secret" $secret)) }}
  {{- $_ := set $pod "mounts" (list (dict "name" "postgres" "mountPath" "/etc/flame/postgres" "readOnly" true)) }}
{{- end }}
{{- if .Values.provisioner.enabled }}
  {{- $account := printf "%s-provisioner" $fullname }}
  {{- $_ := set $pod "spec" (dict "serviceAccountName" $account "automountServiceAccountToken" true) }}
{{- end }}
{{- $template := include "flame.pod" $pod | fromYaml }}
{{- if .Values.provisioner.enabled }}
  {{- $_ := set $template.metadata.annotations "checksum/worker-pod" (include "flame.provisionedPod" . | sha256sum) }}
{{- end }}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "flame.metadata" $self | nindent 2 }}
spec:
  replicas: {{ int $values.replicas }}
  # A new manager cannot become ready while the old one holds the store, so a rolling update would stall.
  strategy:
    type: Recreate
  selector:
    matchLabels:
      {{- include "flame.selector" $self | nindent 6 }}
  template:
    {{- toYaml $template | nindent 4 }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "flame.metadata" $self | nindent 2 }}
  annotations: {{ toJson $values.service.annotations }}
spec:
  type: {{ $values.service.type }}
  # Only the leader is ready, so only it gets connections.
  selector:
    {{- include "flame.selector" $self | nindent 4 }}
  ports:
    - { name: frontend, port: {{ int $values.service.frontendPort }}, targetPort: frontend }
    - { name: backend, port: {{ int $values.service.backendPort }}, targetPort: backend }
{{- if $hasClaim }}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  {{- include "flame.metadata" (list . "session-manager-data") | nindent 2 }}
  annotations:
    helm.sh/resource-policy: keep
spec:
  {{- include "flame.claim" $values.persistence | nindent 2 }}
{{- end }}
{{- end }}
