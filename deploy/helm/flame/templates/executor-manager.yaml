{{- if .Values.executorManager.enabled }}
{{- $self := list . "executor-manager" }}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "flame.metadata" $self | nindent 2 }}
spec:
  replicas: {{ int .Values.executorManager.replicas }}
  selector:
    matchLabels:
      {{- include "flame.selector" $self | nindent 6 }}
  template:
    {{- include "flame.workerPod" (dict "root" . "component" "executor-manager" "values" .Values.executorManager) | nindent 4 }}
{{- end }}
