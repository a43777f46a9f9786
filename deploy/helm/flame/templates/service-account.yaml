{{- if .Values.serviceAccount.create }}
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- $metadata := include "flame.metadata" (list . "service-account") | fromYaml }}
  {{- set $metadata "name" (include "flame.serviceAccount" .) | toYaml | nindent 2 }}
  annotations: {{ toJson .Values.serviceAccount.annotations }}
automountServiceAccountToken: {{ .Values.serviceAccount.automountToken }}
{{- end }}
