apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "flame.metadata" (list . "config") | nindent 2 }}
data:
  flame-cluster.yaml: |
    {{- include "flame.clusterFile" . | nindent 4 }}
  {{- if .Values.clientConfig.enabled }}
  flame.yaml: |
    current-context: flame
    contexts:
      - name: flame
        cluster:
          endpoint: {{ include "flame.managerEndpoint" . }}
          {{- if .Values.tls.enabled }}
          tls:
            ca_file: {{ .Values.tls.mountPath }}/ca.crt
          {{- end }}
        cache:
          endpoint: {{ include "flame.cacheEndpoint" . }}
          {{- if .Values.tls.enabled }}
          tls:
            ca_file: {{ .Values.tls.mountPath }}/ca.crt
          {{- end }}
  {{- end }}
  {{- if .Values.provisioner.enabled }}
  worker-pod.yaml: |
    {{- include "flame.provisionedPod" . | nindent 4 }}
  {{- end }}
