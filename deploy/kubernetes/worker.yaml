apiVersion: apps/v1
kind: Deployment
metadata:
  name: bacc-worker
spec:
  replicas: 12
  # A new worker comes first, so that it can take the dataset shares of the one that stops.
  strategy:
    rollingUpdate: { maxUnavailable: 0, maxSurge: 1 }
  # Time to load those shares, before the next worker stops.
  minReadySeconds: 10
  selector:
    matchLabels: { app.kubernetes.io/component: worker }
  template:
    metadata:
      labels: { app.kubernetes.io/component: worker }
    spec:
      # A slow node should take as few workers with it as possible.
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app.kubernetes.io/component: worker }
      containers:
        - name: bacc
          image: bacc-worker
          env:
            - { name: BACC_MASTER, value: "bacc-masters:50051" }
            # Less than the default of three quarters of the limit, to leave room for a model.
            - { name: BACC_MAX_BUFFERED_BYTES, value: 1GiB }
            - name: BACC_NAME
              valueFrom:
                fieldRef: { fieldPath: metadata.name }
            - name: BACC_ADVERTISE
              valueFrom:
                fieldRef: { fieldPath: status.podIP }
          resources:
            requests: { cpu: 500m, memory: 512Mi }
            limits: { cpu: "1", memory: 2Gi }
---
# Draining nodes takes one worker at a time, and the next only once its replacement is ready.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: bacc-worker
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app.kubernetes.io/component: worker }
