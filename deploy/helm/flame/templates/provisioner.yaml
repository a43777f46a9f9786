{{- if and .Values.provisioner.enabled .Values.sessionManager.enabled }}
{{- $fullname := include "flame.fullname" . }}
{{- /* An account for the manager alone, so that no task can make pods. */}}
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "flame.metadata" (list . "provisioner") | nindent 2 }}
  annotations: {{ toJson .Values.serviceAccount.annotations }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  {{- include "flame.metadata" (list . "provisioner") | nindent 2 }}
rules:
  - apiGroups: [""]
    resources: [pods]
    verbs: [list, watch, create, delete]
  # For the uid of the pods' owner.
  - apiGroups: [""]
    resources: [configmaps]
    resourceNames: [{{ $fullname }}-config]
    verbs: [get]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  {{- include "flame.metadata" (list . "provisioner") | nindent 2 }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: {{ $fullname }}-provisioner
subjects:
  - kind: ServiceAccount
    name: {{ $fullname }}-provisioner
    namespace: {{ quote .Release.Namespace }}
{{- end }}
