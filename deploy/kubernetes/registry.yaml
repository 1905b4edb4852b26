# Needs Kubernetes 1.30, the secrets agentroot and agentroot-tls, and a database that migrate.yaml has prepared.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: agentroot
spec:
  replicas: 3
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels: {app.kubernetes.io/name: agentroot}
  template:
    metadata:
      labels: {app.kubernetes.io/name: agentroot}
    spec:
      automountServiceAccountToken: false
      # A Service named registry would add REGISTRY_* variables, which is where settings are read from.
      enableServiceLinks: false
      terminationGracePeriodSeconds: 30
      securityContext:
        runAsNonRoot: true
        runAsUser: 8420
        runAsGroup: 8420
        fsGroup: 8420
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: agentroot}
      containers:
        - name: registry
          image: images.example.com/agentroot:VERSION
          env:
            - {name: REGISTRY_PUBLIC_URL, value: "https://registry.example.com"}
            - {name: REGISTRY_DATABASE_URL, value: "postgres://agentroot@db.example.com/agentroot?sslmode=verify-full&sslrootcert=/run/agentroot/db-ca.crt"}
            # Pods keep no data directory, so this alone stops a new root in a lost database. Leave it out at the first start.
            - {name: REGISTRY_EXISTING, value: "true"}
            - {name: PGPASSFILE, value: /run/agentroot/pgpass}
            - {name: REGISTRY_MASTER_KEY_FILE, value: /run/agentroot/master.key}
            - {name: REGISTRY_TLS_CERT, value: /run/tls/tls.crt}
            - {name: REGISTRY_TLS_KEY, value: /run/tls/tls.key}
          ports:
            - {name: https, containerPort: 8420}
          # Never /health, which fails with the database: proxies then need the JWKS and the list most,
          # and a restarted replica could not start.
          readinessProbe:
            httpGet: {path: /ready, port: https, scheme: HTTPS}
            periodSeconds: 5
            timeoutSeconds: 3
          livenessProbe:
            httpGet: {path: /.well-known/jwks.json, port: https, scheme: HTTPS}
            timeoutSeconds: 5
            failureThreshold: 6
          startupProbe:
            httpGet: {path: /.well-known/jwks.json, port: https, scheme: HTTPS}
            periodSeconds: 2
            failureThreshold: 150
          lifecycle:
            # Serves on while the Service stops sending to it.
            preStop:
              sleep: {seconds: 5}
          resources:
            requests: {cpu: 250m, memory: 256Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: secrets, mountPath: /run/agentroot, readOnly: true}
            - {name: tls, mountPath: /run/tls, readOnly: true}
            - {name: data, mountPath: /var/lib/agentroot}
      volumes:
        - name: secrets
          secret: {secretName: agentroot, defaultMode: 0440}
        - name: tls
          secret: {secretName: agentroot-tls, defaultMode: 0440}
        - name: data
          emptyDir: {medium: Memory, sizeLimit: 1Mi}
---
apiVersion: v1
kind: Service
metadata:
  name: agentroot
spec:
  selector: {app.kubernetes.io/name: agentroot}
  ports:
    - {name: https, port: 443, targetPort: https}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: agentroot
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: agentroot}
