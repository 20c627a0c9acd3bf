{{- $claims := pick .Values.storage "inbox" "results" }}
{{- if not .Values.prefect.url }}
{{- $_ := set $claims "prefect" .Values.prefect.storage }}
{{- end }}
{{- range $name, $claim := $claims }}
{{- if not $claim.existingClaim }}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  {{- include "ep.metadata" (list $ $name) | nindent 2 }}
  annotations:
    helm.sh/resource-policy: keep
spec:
  accessModes: [{{ eq $name "prefect" | ternary "ReadWriteOnce" "ReadWriteMany" }}]
  {{- with $claim.storageClass }}
  storageClassName: {{ quote . }}
  {{- end }}
  resources:
    requests:
      storage: {{ quote $claim.size }}
{{- end }}
{{- end }}
