# The database of datasets. To use your own, drop this file and change BACC_STORE in master.yaml.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: bacc-postgres
spec:
  serviceName: bacc-postgres
  selector:
    matchLabels: { app.kubernetes.io/component: postgres }
  template:
    metadata:
      labels: { app.kubernetes.io/component: postgres }
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 999 # the image's user "postgres"
        fsGroup: 999
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: postgres
          image: postgres:17.6
          env:
            - { name: POSTGRES_USER, value: bacc }
            - name: POSTGRES_PASSWORD
              valueFrom:
                secretKeyRef: { name: bacc-database, key: password }
            # A subfolder, because a new volume may not be empty.
            - { name: PGDATA, value: /var/lib/postgresql/data/bacc }
          ports:
            - { name: postgres, containerPort: 5432 }
          readinessProbe:
            exec: { command: [pg_isready, --host=127.0.0.1, --username=bacc] }
          resources:
            requests: { cpu: 250m, memory: 512Mi }
            limits: { memory: 2Gi }
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: data, mountPath: /var/lib/postgresql/data }
  volumeClaimTemplates:
    - metadata: { name: data }
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          # All datasets, the largest once more while it is replaced, and 1 GiB of log.
          requests: { storage: 10Gi }
---
apiVersion: v1
kind: Service
metadata:
  name: bacc-postgres
spec:
  selector: { app.kubernetes.io/component: postgres }
  ports:
    - { name: postgres, port: 5432, targetPort: postgres }
