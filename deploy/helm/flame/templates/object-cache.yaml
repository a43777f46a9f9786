{{- if .Values.objectCache.enabled }}
{{- $values := .Values.objectCache }}
{{- $self := list . "object-cache" }}
{{- $pod := dict
  "root" . "component" "object-cache" "values" $values "role" "cache" "port" "flight"
  "command" (include "flame.command" "cache" | fromYamlArray)
  "container" (dict "ports" (list (dict "name" "flight" "containerPort" $values.service.port))) }}
{{- if not $values.persistence.enabled }}
  {{- $_ := set $pod "home" (dict "emptyDir" dict) }}
{{- end }}
apiVersion: apps/v1
kind: StatefulSet
metadata:
  {{- include "flame.metadata" $self | nindent 2 }}
spec:
  replicas: {{ int $values.replicas }}
  serviceName: {{ include "flame.fullname" . }}-object-cache
  selector:
    matchLabels:
      {{- include "flame.selector" $self | nindent 6 }}
  template:
    {{- include "flame.pod" $pod | nindent 4 }}
  {{- if $values.persistence.enabled }}
  volumeClaimTemplates:
    - metadata:
        name: home
      spec:
        {{- include "flame.claim" $values.persistence | nindent 8 }}
  {{- end }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "flame.metadata" $self | nindent 2 }}
  annotations: {{ toJson $values.service.annotations }}
spec:
  type: {{ $values.service.type }}
  selector:
    {{- include "flame.selector" $self | nindent 4 }}
  ports:
    - { name: flight, port: {{ int $values.service.port }}, targetPort: flight }
{{- end }}
