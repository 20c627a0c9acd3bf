{{- $self := list . "runner" }}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "ep.metadata" (list . "campaign") | nindent 2 }}
data:
  campaign.toml: {{ toJson .Values.campaign }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "ep.metadata" $self | nindent 2 }}
spec:
  replicas: 1
  strategy: {type: Recreate}
  {{- include "ep.selection" $self | nindent 2 }}
  template:
    metadata:
      labels:
        {{- include "ep.labels" $self | nindent 8 }}
      annotations:
        checksum/campaign: {{ sha256sum .Values.campaign | quote }}
    spec:
      {{- include "ep.pod" . | nindent 6 }}
      containers:
        - name: runner
          image: {{ include "ep.image" . | quote }}
          command:
            - ep-service
            - campaign
            - /etc/ep-service/campaign.toml
            - --serve
            - --scheduler={{ include "ep.scheduler" . }}
          env:
            {{- include "ep.daskEnv" . | nindent 12 }}
            - {name: EP_SERVICE_CACHE, value: /results/.calibrations}
            - {name: PREFECT_RUNNER_SERVER_ENABLE, value: "true"}
            - {name: PREFECT_RUNNER_SERVER_HOST, value: 127.0.0.1}
            - name: PREFECT_API_URL
              value: {{ .Values.prefect.url | default (printf "http://%s-prefect:4200/api" (include "ep.name" .)) | quote }}
            {{- if or .Values.prefect.existingSecret (not .Values.prefect.url) }}
            - name: PREFECT_API_AUTH_STRING
              valueFrom:
                secretKeyRef: {name: {{ include "ep.prefectSecret" . }}, key: auth-string}
            {{- end }}
          {{- $check := "import urllib.request as r; r.urlopen('http://127.0.0.1:8080/health')" }}
          {{- include "ep.probes" (dict "exec" (dict "command" (list "python" "-c" $check))) | nindent 10 }}
          {{- include "ep.confined" . | nindent 10 }}
          resources: {{ toJson .Values.runner.resources }}
          {{- include "ep.dataAccess" . | nindent 10 }}
      volumes:
        {{- include "ep.dataVolumes" . | nindent 8 }}
