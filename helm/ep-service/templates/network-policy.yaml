{{- if .Values.networkPolicy.enabled }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "ep.metadata" (list . "ingress") | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "ep.selector" . | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              {{- include "ep.selector" . | nindent 14 }}
    {{- with .Values.networkPolicy.dashboardsFrom }}
    - from: {{ toJson . }}
      ports: [{port: 4200}, {port: 8787}]
    {{- end }}
{{- end }}
