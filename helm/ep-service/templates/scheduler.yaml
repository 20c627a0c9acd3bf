{{- $self := list . "scheduler" }}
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
        - name: scheduler
          image: {{ include "ep.image" . | quote }}
          command: [dask, scheduler, --protocol, tls, --port, "8786", --dashboard-address, ":8787"]
          env:
            {{- include "ep.daskEnv" . | nindent 12 }}
          ports:
            - {name: dask, containerPort: 8786}
            - {name: dashboard, containerPort: 8787}
          {{- include "ep.probes" (dict "httpGet" (dict "path" "/health" "port" "dashboard")) | nindent 10 }}
          {{- include "ep.confined" . | nindent 10 }}
          resources: {{ toJson .Values.scheduler.resources }}
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
            - {name: tls, mountPath: /tls, readOnly: true}
      volumes:
        {{- include "ep.daskVolumes" . | nindent 8 }}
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
    - {name: dask, port: 8786}
    - {name: dashboard, port: 8787}
