{{- if not .Values.prefect.url }}
{{- $self := list . "prefect" }}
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
    spec:
      {{- include "ep.pod" . | nindent 6 }}
      containers:
        - name: prefect
          image: {{ include "ep.image" . | quote }}
          command: [prefect, server, start, --host, 0.0.0.0, --port, "4200"]
          env:
            - {name: PREFECT_HOME, value: /prefect}
            - {name: PREFECT_SERVER_UI_API_URL, value: /api}
            - name: PREFECT_SERVER_API_AUTH_STRING
              valueFrom:
                secretKeyRef: {name: {{ include "ep.prefectSecret" . }}, key: auth-string}
            {{- with .Values.prefect.databaseSecret }}
            - name: PREFECT_SERVER_DATABASE_CONNECTION_URL
              valueFrom:
                secretKeyRef: {name: {{ quote . }}, key: url}
            {{- end }}
          ports:
            - {name: http, containerPort: 4200}
          {{- include "ep.probes" (dict "httpGet" (dict "path" "/api/health" "port" "http")) | nindent 10 }}
          {{- include "ep.confined" . | nindent 10 }}
          resources: {{ toJson .Values.prefect.resources }}
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
            - {name: home, mountPath: /prefect}
      volumes:
        - {name: tmp, emptyDir: {}}
        - name: home
          persistentVolumeClaim:
            claimName: {{ .Values.prefect.storage.existingClaim | default (printf "%s-prefect" (include "ep.name" .)) }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "ep.metadata" $self | nindent 2 }}
spec:
  type: ClusterIP
  selector:
    {{- include "ep.labels" $self | nindent 4 }}
  ports:
    - {name: http, port: 4200}
{{- end }}
