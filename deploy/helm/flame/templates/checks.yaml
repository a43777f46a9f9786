{{- /* Rules between values, which the schema could enforce but not explain. */}}
{{- $manager := .Values.sessionManager }}
{{- if not (or .Values.tls.enabled .Values.cluster.insecureAllowAnyone) }}
  {{- fail "without TLS, anyone who can reach Flame can run commands on its workers; set tls.enabled=true, or accept that with cluster.insecureAllowAnyone=true" }}
{{- end }}
{{- if and (gt (int $manager.replicas) 1) (not .Values.postgres.secretName) }}
  {{- fail "several managers must share a database; set postgres.secretName, or sessionManager.replicas=1" }}
{{- end }}
{{- if ne (int $manager.service.backendPort) (add1 $manager.service.frontendPort | int) }}
  {{- fail "sessionManager.service.backendPort must be frontendPort + 1, which is where workers look" }}
{{- end }}
{{- if hasPrefix "postgres" .Values.cluster.storage }}
  {{- fail "every worker can read cluster.storage; put the database's URL in a Secret, and set postgres.secretName" }}
{{- end }}
{{- range $key, $place := dict "cluster.storage" .Values.cluster.storage "objectCache.storage" .Values.objectCache.storage }}
  {{- $path := regexReplaceAll "^[a-z]+://" $place "" }}
  {{- if and (isAbs $path) (not (hasPrefix "/var/lib/flame/" $path)) }}
    {{- fail (printf "%s must be under /var/lib/flame/, where the volume is mounted" $key) }}
  {{- end }}
{{- end }}
{{- if gt (int .Values.provisioner.minWorkers) (int .Values.provisioner.maxWorkers) }}
  {{- fail "provisioner.minWorkers must not be above provisioner.maxWorkers" }}
{{- end }}
