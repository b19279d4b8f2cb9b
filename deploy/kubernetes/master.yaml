apiVersion: apps/v1
kind: Deployment
metadata:
  name: bacc-master
spec:
  replicas: 2
  strategy:
    rollingUpdate: { maxUnavailable: 0, maxSurge: 1 }
  selector:
    matchLabels: { app.kubernetes.io/component: master }
  template:
    metadata:
      labels: { app.kubernetes.io/component: master }
    spec:
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app.kubernetes.io/component: master }
      containers:
        - name: bacc
          image: bacc-master
          env:
            - { name: BACC_HTTP_PORT, value: "8000" }
            - { name: BACC_STORE, value: "postgresql://bacc@bacc-postgres/bacc" }
            - name: PGPASSWORD
              valueFrom:
                secretKeyRef: { name: bacc-database, key: password }
          ports:
            - { name: http, containerPort: 8000 }
          # Time for the workers to find it, before the Service sends it requests.
          readinessProbe: { initialDelaySeconds: 10 }
          # And time for the Service to stop doing so, before it drains.
          lifecycle:
            preStop:
              exec: { command: [sleep, "5"] }
          resources:
            requests: { cpu: "1", memory: 1Gi }
            # Jobs may hold three quarters of this memory. More is refused.
            limits: { cpu: "2", memory: 4Gi }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: bacc-master
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app.kubernetes.io/component: master }
---
# A DNS record for each master, for workers and for bacc's own clients.
apiVersion: v1
kind: Service
metadata:
  name: bacc-masters
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: { app.kubernetes.io/component: master }
  ports:
    - { name: grpc, port: 50051, targetPort: grpc, appProtocol: grpc }
---
# One address for all that are ready, for other clients.
apiVersion: v1
kind: Service
metadata:
  name: bacc-master
spec:
  selector: { app.kubernetes.io/component: master }
  ports:
    - { name: grpc, port: 50051, targetPort: grpc, appProtocol: grpc }
    - { name: http, port: 8000, targetPort: http, appProtocol: http }
    - { name: metrics, port: 9464, targetPort: metrics }
