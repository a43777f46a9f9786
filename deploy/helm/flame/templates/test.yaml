{{- $env := list (dict "name" "FLAME_ENDPOINT" "value" (include "flame.managerEndpoint" .)) }}
{{- if .Values.tls.enabled }}
  {{- range $name, $file := dict "FLAME_CA_FILE" "ca.crt" "FLAME_CERT_FILE" "tls.crt" "FLAME_KEY_FILE" "tls.key" }}
    {{- $env = append $env (dict "name" $name "value" (printf "%s/%s" $.Values.tls.mountPath $file)) }}
  {{- end }}
{{- end }}
{{- $pod := include "flame.pod" (dict
  "root" . "component" "test" "role" "admin" "env" $env
  "values" (pick .Values.sessionManager "image" "nodeSelector" "tolerations")
  "command" (list "flmctl" "list" "-a")
  "home" (dict "emptyDir" dict)
  "spec" (dict "restartPolicy" "Never")) | fromYaml }}
apiVersion: v1
kind: Pod
metadata:
  {{- include "flame.metadata" (list . "test") | nindent 2 }}
  annotations:
    helm.sh/hook: test
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
spec:
  {{- toYaml $pod.spec | nindent 2 }}
