{{- if and .Values.sessionManager.enabled (not .Values.apiKey.secretName) }}
{{- $before := lookup "v1" "Secret" .Release.Namespace (include "flame.apiKeySecret" .) }}
apiVersion: v1
kind: Secret
metadata:
  {{- include "flame.metadata" (list . "api-key") | nindent 2 }}
data:
  api-key: {{ dig "data" "api-key" (printf "flame_%s" (randAlphaNum 32) | b64enc) $before }}
{{- end }}
