apiVersion: apps/v1
kind: Deployment
metadata:
  name: bacc-master
spec:
  # Workers register with one master, so there must never be two.
  replicas: 1
  strategy: { type: Recreate }
  selector:
    matchLabels: { app.kubernetes.io/component: master }
  template:
    metadata:
      labels: { app.kubernetes.io/component: master }
    spec:
      containers:
        - name: bacc
          image: bacc-master
          env:
            # Below the memory limit, so that overload is refused and not killed.
            - { name: BACC_MAX_BUFFERED_BYTES, value: 3GiB }
            - { name: BACC_HTTP_PORT, value: "8000" }
          ports:
            - { name: http, containerPort: 8000 }
          resources:
            requests: { cpu: "1", memory: 1Gi }
            limits: { cpu: "2", memory: 4Gi }
---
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
