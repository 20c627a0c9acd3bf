{{- /* Each is made at the first install, and read back at every upgrade. */}}
{{- $name := include "ep.name" . }}
{{- if not .Values.tls.existingSecret }}
---
apiVersion: v1
kind: Secret
metadata:
  {{- include "ep.metadata" (list . "tls") | nindent 2 }}
type: kubernetes.io/tls
data:
  {{- with lookup "v1" "Secret" .Release.Namespace (printf "%s-tls" $name) }}
  {{- toYaml .data | nindent 2 }}
  {{- else }}
  {{- $authority := genCA (printf "%s-authority" $name) 3650 }}
  {{- $pair := genSignedCert $name nil (list (printf "%s-scheduler" $name)) 3650 $authority }}
  ca.crt: {{ b64enc $authority.Cert }}
  tls.crt: {{ b64enc $pair.Cert }}
  tls.key: {{ b64enc $pair.Key }}
  {{- end }}
{{- end }}
{{- if not (or .Values.prefect.existingSecret .Values.prefect.url) }}
---
apiVersion: v1
kind: Secret
metadata:
  {{- include "ep.metadata" (list . "prefect") | nindent 2 }}
data:
  {{- with lookup "v1" "Secret" .Release.Namespace (printf "%s-prefect" $name) }}
  {{- toYaml .data | nindent 2 }}
  {{- else }}
  auth-string: {{ printf "admin:%s" (randAlphaNum 32) | b64enc }}
  {{- end }}
{{- end }}
