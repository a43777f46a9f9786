{{- define "flame.name" -}}
{{ .Values.nameOverride | default .Chart.Name | trunc 63 | trimSuffix "-" }}
{{- end }}

{{/* A StatefulSet's name may have 52 characters, and "-object-cache" takes 13. */}}
{{- define "flame.fullname" -}}
{{- $name := include "flame.name" . -}}
{{- $full := contains $name .Release.Name | ternary .Release.Name (printf "%s-%s" .Release.Name $name) -}}
{{ .Values.fullnameOverride | default $full | trunc 39 | trimSuffix "-" }}
{{- end }}

{{/* The next two take (list $ COMPONENT). */}}
{{- define "flame.selector" -}}
app.kubernetes.io/name: {{ include "flame.name" (first .) | quote }}
app.kubernetes.io/instance: {{ (first .).Release.Name | quote }}
app.kubernetes.io/component: {{ last . }}
{{- end }}

{{- define "flame.metadata" -}}
{{- $root := first . -}}
name: {{ include "flame.fullname" $root }}-{{ last . }}
namespace: {{ $root.Release.Namespace | quote }}
labels:
  {{- include "flame.selector" . | nindent 2 }}
  app.kubernetes.io/version: {{ $root.Chart.AppVersion | quote }}
  app.kubernetes.io/managed-by: {{ $root.Release.Service }}
  helm.sh/chart: {{ printf "%s-%s" $root.Chart.Name $root.Chart.Version | replace "+" "_" }}
{{- end }}

{{- define "flame.serviceAccount" -}}
{{- $account := .Values.serviceAccount -}}
{{ $account.name | default ($account.create | ternary (include "flame.fullname" .) "default") }}
{{- end }}

{{- define "flame.apiKeySecret" -}}
{{ .Values.apiKey.secretName | default (printf "%s-api-key" (include "flame.fullname" .)) }}
{{- end }}

{{/* Takes (list $ ROLE). */}}
{{- define "flame.tlsSecret" -}}
{{- $root := first . -}}
{{- $given := get $root.Values.tls (last . | replace "manager" "cluster") -}}
{{ $given.secretName | default (printf "%s-%s-tls" (include "flame.fullname" $root) (last .)) }}
{{- end }}

{{- define "flame.managerEndpoint" -}}
{{ .Values.tls.enabled | ternary "https" "http" }}://{{ include "flame.fullname" . }}-session-manager.{{ .Release.Namespace }}.svc:{{ int .Values.sessionManager.service.frontendPort }}
{{- end }}

{{- define "flame.cacheEndpoint" -}}
{{ .Values.tls.enabled | ternary "grpcs" "grpc" }}://{{ include "flame.fullname" . }}-object-cache.{{ .Release.Namespace }}.svc:{{ int .Values.objectCache.service.port }}
{{- end }}
