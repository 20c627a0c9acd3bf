{{- define "ep.name" -}}
{{ .Release.Name | trunc 40 | trimSuffix "-" }}
{{- end }}

{{- define "ep.selector" -}}
app.kubernetes.io/name: ep-service
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{/* The next three take a list: the root, and a component. */}}
{{- define "ep.labels" -}}
{{ include "ep.selector" (first .) }}
app.kubernetes.io/component: {{ last . | quote }}
{{- end }}

{{- define "ep.metadata" -}}
name: {{ include "ep.name" (first .) }}-{{ last . }}
labels:
  {{- include "ep.labels" . | nindent 2 }}
  app.kubernetes.io/version: {{ (first .).Chart.AppVersion | quote }}
  app.kubernetes.io/managed-by: {{ (first .).Release.Service }}
{{- end }}

{{- define "ep.selection" -}}
selector:
  matchLabels:
    {{- include "ep.labels" . | nindent 4 }}
{{- end }}

{{- define "ep.image" -}}
{{ required "image.repository is required: push the images of docker/Dockerfile to a registry of yours" .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end }}

{{- define "ep.scheduler" -}}
tls://{{ include "ep.name" . }}-scheduler:8786
{{- end }}

{{- define "ep.prefectSecret" -}}
{{ .Values.prefect.existingSecret | default (printf "%s-prefect" (include "ep.name" .)) }}
{{- end }}

{{- define "ep.pod" -}}
automountServiceAccountToken: false
{{- /* A release named prefect would otherwise fill the environment with PREFECT_* variables. */}}
enableServiceLinks: false
{{- with .Values.image.pullSecrets }}
imagePullSecrets: {{ toJson . }}
{{- end }}
securityContext:
  runAsNonRoot: true
  runAsUser: {{ int64 .Values.user.id }}
  runAsGroup: {{ int64 .Values.user.group }}
  fsGroup: {{ int64 .Values.user.group }}
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile: {type: RuntimeDefault}
{{- end }}

{{- define "ep.confined" -}}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
{{- end }}

{{- define "ep.daskEnv" -}}
- {name: DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION, value: "True"}
- {name: DASK_DISTRIBUTED__COMM__TLS__CA_FILE, value: /tls/ca.crt}
{{- range list "SCHEDULER" "WORKER" "CLIENT" }}
- {name: DASK_DISTRIBUTED__COMM__TLS__{{ . }}__CERT, value: /tls/tls.crt}
- {name: DASK_DISTRIBUTED__COMM__TLS__{{ . }}__KEY, value: /tls/tls.key}
{{- end }}
{{- end }}

{{- define "ep.daskVolumes" -}}
- {name: tmp, emptyDir: {}}
- name: tls
  secret:
    secretName: {{ .Values.tls.existingSecret | default (printf "%s-tls" (include "ep.name" .)) }}
{{- end }}

{{- define "ep.dataVolumes" -}}
{{ include "ep.daskVolumes" . }}
- name: inbox
  persistentVolumeClaim:
    claimName: {{ .Values.storage.inbox.existingClaim | default (printf "%s-inbox" (include "ep.name" .)) }}
    readOnly: true
- name: results
  persistentVolumeClaim:
    claimName: {{ .Values.storage.results.existingClaim | default (printf "%s-results" (include "ep.name" .)) }}
- name: campaign
  configMap:
    name: {{ include "ep.name" . }}-campaign
{{- end }}

{{- define "ep.dataAccess" -}}
{{- with .Values.storage.s3Secret -}}
envFrom:
  - secretRef: {name: {{ quote . }}}
{{ end -}}
volumeMounts:
  - {name: tmp, mountPath: /tmp}
  - {name: tls, mountPath: /tls, readOnly: true}
  - {name: inbox, mountPath: /inbox, readOnly: true}
  - {name: results, mountPath: /results}
  - {name: campaign, mountPath: /etc/ep-service, readOnly: true}
{{- end }}

{{/* Takes the probe's handler. */}}
{{- define "ep.probes" -}}
startupProbe: {{ merge (dict "periodSeconds" 5 "timeoutSeconds" 5 "failureThreshold" 60) . | toJson }}
readinessProbe: {{ merge (dict "periodSeconds" 20 "timeoutSeconds" 15) . | toJson }}
livenessProbe: {{ merge (dict "periodSeconds" 30 "timeoutSeconds" 20 "failureThreshold" 10) . | toJson }}
{{- end }}
