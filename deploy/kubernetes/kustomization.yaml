apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources: [master.yaml, postgres.yaml, worker.yaml]

patches:
  - path: service-defaults.yaml
    target: { kind: Deployment }

labels:
  - pairs: { app.kubernetes.io/name: bacc }
    includeSelectors: true

# Point these at the registry to which you pushed the images.
images:
  - { name: bacc-master, newTag: 0.3.0 }
  - { name: bacc-worker, newTag: 0.3.0 }
