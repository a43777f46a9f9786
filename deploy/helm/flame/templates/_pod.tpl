{{/*
The metadata and spec of any pod. It takes a dict:
  root, component   the chart's context, and the pod's name in it
  values            the component's section of the values
  role              whose certificate to mount
  command           the container's
  home              the source of the volume at FLAME_HOME, unless a claim template provides it
  port              optional: where to probe
  container, spec   optional: more fields of each
  env, mounts, volumes   optional: more entries of each
*/}}
{{- define "flame.pod" -}}
{{- $all := .root.Values -}}
{{- $tag := .values.image.tag | default $all.global.imageTag | default .root.Chart.AppVersion -}}
{{- $repository := list $all.global.imageRegistry .values.image.repository | compact | join "/" -}}

{{- $env := list (dict "name" "FLAME_HOME" "value" "/var/lib/flame") -}}
{{- $mounts := list
  (dict "name" "config" "mountPath" "/usr/local/flame/conf" "readOnly" true)
  (dict "name" "home" "mountPath" "/var/lib/flame")
  (dict "name" "tmp" "mountPath" "/tmp") -}}
{{- $volumes := list
  (dict "name" "config" "configMap" (dict "name" (printf "%s-config" (include "flame.fullname" .root))))
  (dict "name" "tmp" "emptyDir" dict) -}}
{{- with .home }}
  {{- $volumes = append $volumes (set . "name" "home") -}}
{{- end }}
{{- if $all.tls.enabled }}
  {{- $secret := dict "secretName" (include "flame.tlsSecret" (list .root .role)) "defaultMode" 0440 -}}
  {{- $volumes = append $volumes (dict "name" "tls" "secret" $secret) -}}
  {{- $mounts = append $mounts (dict "name" "tls" "mountPath" $all.tls.mountPath "readOnly" true) -}}
{{- end }}

{{- $container := dict
  "name" .component
  "image" (printf "%s:%s" $repository $tag)
  "imagePullPolicy" $all.global.imagePullPolicy
  "command" .command
  "env" (concat $env (.env | default list) (.values.extraEnv | default list))
  "resources" (.values.resources | default dict)
  "securityContext" ($all.securityContext | default dict | deepCopy)
  "terminationMessagePolicy" "FallbackToLogsOnError"
  "volumeMounts" (concat $mounts (.mounts | default list) (.values.extraVolumeMounts | default list)) -}}
{{- with .port }}
  {{- $probes := include "flame.probes" (dict "port" . "tls" $all.tls.enabled) | fromYaml -}}
  {{- $container = mergeOverwrite $container $probes -}}
{{- end }}

{{- $spec := dict
  "serviceAccountName" (include "flame.serviceAccount" .root)
  "automountServiceAccountToken" $all.serviceAccount.automountToken
  "enableServiceLinks" false
  "securityContext" ($all.podSecurityContext | default dict | deepCopy)
  "containers" (list (mergeOverwrite $container (.container | default dict)))
  "volumes" (concat $volumes (.volumes | default list) (.values.extraVolumes | default list)) -}}
{{- range $key, $value := pick .values "affinity" "nodeSelector" "runtimeClassName" "tolerations" }}
  {{- if $value }}{{ $_ := set $spec $key $value }}{{ end }}
{{- end }}
{{- range $all.global.imagePullSecrets }}
  {{- $secret := kindIs "string" . | ternary (dict "name" .) . -}}
  {{- $_ := set $spec "imagePullSecrets" (append ($spec.imagePullSecrets | default list) $secret) -}}
{{- end -}}

metadata:
  labels:
    {{- include "flame.selector" (list .root .component) | nindent 4 }}
  annotations:
    {{- /* Servers read the file only when they start. */}}
    checksum/config: {{ include "flame.clusterFile" .root | sha256sum | quote }}
spec:
  {{- mergeOverwrite $spec (.spec | default dict) | toYaml | nindent 2 }}
{{- end }}

{{- define "flame.probes" -}}
{{- $scheme := .tls | ternary "HTTPS" "HTTP" -}}
startupProbe:
  httpGet: { path: /healthz, port: {{ .port }}, scheme: {{ $scheme }} }
  periodSeconds: 2
  failureThreshold: 150
livenessProbe:
  httpGet: { path: /healthz, port: {{ .port }}, scheme: {{ $scheme }} }
  timeoutSeconds: 5
  failureThreshold: 6
{{- /* Often, because this is how the Service finds a new leader. */}}
readinessProbe:
  httpGet: { path: /readyz, port: {{ .port }}, scheme: {{ $scheme }} }
  periodSeconds: 1
  timeoutSeconds: 5
{{- end }}

{{/* A worker's pod, static or provisioned. It takes a dict of root, component and values. */}}
{{- define "flame.workerPod" -}}
{{- $storage := dict -}}
{{- range $key, $value := .values.runtimeStorage }}
  {{- if $value }}{{ $_ := set $storage $key $value }}{{ end }}
{{- end }}
{{- $pod := dict
  "root" .root "component" .component "values" .values "role" "worker"
  "command" (include "flame.command" "worker" | fromYamlArray)
  "home" (dict "emptyDir" $storage) -}}
{{- /* The pod's pause process then collects orphans, as an init would. */}}
{{- $_ := set $pod "spec" (dict "shareProcessNamespace" true) -}}
{{- if .values.allowSandboxes }}
  {{- $unconfined := dict "type" "Unconfined" -}}
  {{- $context := dict "procMount" "Unmasked" "seccompProfile" $unconfined "appArmorProfile" $unconfined -}}
  {{- $_ := set $pod "container" (dict "securityContext" $context) -}}
  {{- $_ := set $pod.spec "hostUsers" false -}}
{{- end }}
{{- include "flame.pod" $pod }}
{{- end }}

{{/* The provisioner's template. It adds the name, resources, arguments and owner. */}}
{{- define "flame.provisionedPod" -}}
{{- $values := mergeOverwrite (omit .Values.executorManager "resources" | deepCopy) .Values.provisioner.worker -}}
apiVersion: v1
kind: Pod
{{ include "flame.workerPod" (dict "root" . "component" "provisioned-worker" "values" $values) }}
{{- end }}

{{- define "flame.command" -}}
[flame, {{ . }}, --config, /usr/local/flame/conf/flame-cluster.yaml]
{{- end }}

{{/* The spec of a claim, from a `persistence` section. */}}
{{- define "flame.claim" -}}
accessModes: {{ toJson .accessModes }}
{{- with .storageClass }}
storageClassName: {{ quote . }}
{{- end }}
resources:
  requests:
    storage: {{ .size }}
{{- end }}
