# Run it with `kubectl create` before the first start and before each upgrade. It is no init container, so that
# replicas never hold the owner's password.
apiVersion: batch/v1
kind: Job
metadata:
  generateName: agentroot-migrate-
spec:
  backoffLimit: 2
  ttlSecondsAfterFinished: 3600
  template:
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 8420
        runAsGroup: 8420
        fsGroup: 8420
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: migrate
          image: images.example.com/agentroot:VERSION
          command: [sh, -ec]
          args:
            - |
              export PGPASSWORD="`cat /run/agentroot/password`"
              registry migrate
              psql "$REGISTRY_DATABASE_URL" -v ON_ERROR_STOP=1 -f /usr/share/agentroot/grants.sql
          env:
            - {name: REGISTRY_DATABASE_URL, value: "postgres://agentroot_owner@db.example.com/agentroot?sslmode=verify-full&sslrootcert=/run/agentroot/db-ca.crt"}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: secrets, mountPath: /run/agentroot, readOnly: true}
      volumes:
        - name: secrets
          secret: {secretName: agentroot-owner, defaultMode: 0440}
