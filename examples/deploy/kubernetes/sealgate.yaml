# Three replicas that share a bucket. First create the secrets:
#   kubectl create secret generic sealgate-keys --from-file=cosign.pub
#   kubectl create secret generic sealgate-s3 --from-literal=AWS_ACCESS_KEY_ID=… --from-literal=AWS_SECRET_ACCESS_KEY=…
# The nodes that run Sealgate must be able to pull its own image without it.
apiVersion: v1
kind: ConfigMap
metadata:
  name: sealgate
data:
  sealgate.yaml: |
    version: 1
    listen: :5000
    admin: :5001
    auditLog: "-"
    cache:
      dir: /var/cache/sealgate
      maxSize: 18GiB
      s3: {bucket: sealgate-cache, region: eu-west-1}
    upstreams:
      - name: ghcr.io
    signers:
      release:
        cosign: {key: cosign.pub}
    rules:
      - images: [ghcr.io/acme/**]
        require: release
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: sealgate
spec:
  replicas: 3
  selector:
    matchLabels: {app: sealgate}
  template:
    metadata:
      labels: {app: sealgate}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 60
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: sealgate
          image: registry.example.com/sealgate:v1 # built from the Dockerfile
          env:
            - {name: GOMEMLIMIT, value: 400MiB}
          envFrom:
            - secretRef: {name: sealgate-s3}
          ports:
            - {name: registry, containerPort: 5000}
            - {name: admin, containerPort: 5001}
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
          resources:
            requests: {cpu: 200m, memory: 128Mi}
            limits: {memory: 512Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/sealgate, readOnly: true}
            - {name: cache, mountPath: /var/cache/sealgate}
      volumes:
        - name: config
          projected:
            sources:
              - configMap: {name: sealgate}
              - secret: {name: sealgate-keys}
        - name: cache
          emptyDir: {sizeLimit: 20Gi}
---
# A node port, because a node's containerd does not use the cluster's DNS.
apiVersion: v1
kind: Service
metadata:
  name: sealgate
spec:
  type: NodePort
  selector: {app: sealgate}
  ports:
    - {name: registry, port: 5000, targetPort: registry, nodePort: 30500}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: sealgate
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: sealgate}
