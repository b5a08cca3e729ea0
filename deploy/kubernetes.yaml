# Three nodes on an etcd of your own. Set the image and the endpoints, and make a secret "vouchsafe" with
# master.key, tls.crt, tls.key, etcd-ca.crt, etcd.crt and etcd.key. One of the pods will have /data/root.key.
apiVersion: v1
kind: ConfigMap
metadata:
  name: vouchsafe
data:
  vouchsafe.toml: |
    [server]
    tls_cert_file = "/secret/tls.crt"
    tls_key_file = "/secret/tls.key"
    [store]
    backend = "etcd"
    endpoints = ["https://etcd-0.etcd:2379", "https://etcd-1.etcd:2379", "https://etcd-2.etcd:2379"]
    ca_file = "/secret/etcd-ca.crt"
    cert_file = "/secret/etcd.crt"
    key_file = "/secret/etcd.key"
    [crypto]
    master_key_file = "/secret/master.key"
    [log]
    format = "json"
---
apiVersion: v1
kind: Service
metadata:
  name: vouchsafe
spec:
  selector: {app: vouchsafe}
  ports: [{name: https, port: 8090}]
---
# The nodes reach each other here, to read each other's audit logs.
apiVersion: v1
kind: Service
metadata:
  name: vouchsafe-nodes
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app: vouchsafe}
  ports: [{name: https, port: 8090}]
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: vouchsafe
spec:
  maxUnavailable: 1
  selector: {matchLabels: {app: vouchsafe}}
---
# Each node keeps its audit log on a volume of its own.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: vouchsafe
spec:
  replicas: 3
  serviceName: vouchsafe-nodes
  podManagementPolicy: Parallel
  selector: {matchLabels: {app: vouchsafe}}
  template:
    metadata:
      labels: {app: vouchsafe}
    spec:
      automountServiceAccountToken: false
      # Or the service's name would make variables such as VOUCHSAFE_PORT.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        fsGroup: 65532
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - {maxSkew: 1, topologyKey: kubernetes.io/hostname, whenUnsatisfiable: ScheduleAnyway, labelSelector: {matchLabels: {app: vouchsafe}}}
      containers:
        - name: vouchsafe
          image: vouchsafe
          args: [serve, --config=/config/vouchsafe.toml]
          env:
            - {name: POD, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
            - {name: VOUCHSAFE_SERVER_NODE_URL, value: "https://$(POD).vouchsafe-nodes:8090"}
          ports: [{name: https, containerPort: 8090}]
          startupProbe: {httpGet: {path: /health, port: https, scheme: HTTPS}, periodSeconds: 2, failureThreshold: 90}
          livenessProbe: {httpGet: {path: /health, port: https, scheme: HTTPS}, periodSeconds: 10}
          readinessProbe: {httpGet: {path: /ready, port: https, scheme: HTTPS}, periodSeconds: 2, failureThreshold: 2}
          resources:
            requests: {cpu: 250m, memory: 256Mi}
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: config, mountPath: /config, readOnly: true}
            - {name: secret, mountPath: /secret, readOnly: true}
      volumes:
        - {name: config, configMap: {name: vouchsafe}}
        - {name: secret, secret: {secretName: vouchsafe, defaultMode: 288}}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        resources: {requests: {storage: 50Gi}}
