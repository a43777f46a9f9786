nameOverride: ""
fullnameOverride: ""

global:
  # No image is published: build deploy/Dockerfile, and push it to a registry of yours.
  imageRegistry: ""
  # The default is the chart's appVersion.
  imageTag: ""
  imagePullPolicy: IfNotPresent
  imagePullSecrets: []

podSecurityContext:
  runAsNonRoot: true
  runAsUser: 10001
  runAsGroup: 10001
  fsGroup: 10001
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile:
    type: RuntimeDefault

securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities:
    drop: [ALL]

serviceAccount:
  create: true
  name: ""
  annotations: {}
  automountToken: false

cluster:
  # The default is the release's full name. Provisioners in one namespace need different names.
  name: ""
  resreq: cpu=1,mem=2g
  policies: [priority, drf]
  # `none`, or a place under /var/lib/flame. For PostgreSQL, see `postgres`.
  storage: fs:///var/lib/flame/session
  limits:
    maxSessions: 1000
    maxExecutors: 128
  recovery:
    session:
      retryLimits: 5
  # Needed to turn TLS off. Whoever can reach the Services is then the administrator.
  insecureAllowAnyone: false
  # These two are accepted, and have no effect.
  scheduleInterval: 100
  executors:
    shim: host

# Merged into flame-cluster.yaml, in that file's own keys: {cluster: {tenants: [...]}}.
extraConfig: {}

# Whether the ConfigMap also holds flame.yaml, for clients in the cluster.
clientConfig:
  enabled: true

# Each Secret holds tls.crt, tls.key and ca.crt, and is mounted only in the pods of its role.
# The default names are FULLNAME-manager-tls, FULLNAME-cache-tls, FULLNAME-worker-tls and FULLNAME-admin-tls.
tls:
  enabled: true
  mountPath: /etc/flame/certs
  # The manager's.
  cluster:
    secretName: ""
  cache:
    secretName: ""
  worker:
    secretName: ""
  # For `helm test`.
  admin:
    secretName: ""

apiKey:
  # A Secret whose `api-key` is the administrator's key. Without one, the chart makes FULLNAME-api-key.
  secretName: ""

postgres:
  # A Secret whose `url` is postgres://USER:PASSWORD@HOST:PORT/DATABASE. It replaces cluster.storage.
  secretName: ""
  # A Secret whose `ca.crt` signed the database's certificate, for a URL with sslmode=require.
  caSecretName: ""

sessionManager:
  enabled: true
  # More than one needs PostgreSQL.
  replicas: 1
  service:
    type: ClusterIP
    annotations: {}
    frontendPort: 8080
    # Workers always use the next port.
    backendPort: 8081
  persistence:
    enabled: true
    size: 10Gi
    storageClass: ""
    accessModes: [ReadWriteOnce]
  image:
    repository: flame
    tag: ""
  resources: {}
  nodeSelector: {}
  tolerations: []
  affinity: {}
  extraEnv: []
  extraVolumes: []
  extraVolumeMounts: []

objectCache:
  enabled: true
  # Only one: behind a Service, a delete or a download could reach a node that lacks the object.
  replicas: 1
  service:
    type: ClusterIP
    annotations: {}
    port: 9090
  # If set, references carry the pod's address in place of the Service's name, and die with the pod.
  networkInterface: ""
  # `none`, or a place under /var/lib/flame.
  storage: /var/lib/flame/cache
  persistence:
    enabled: true
    size: 100Gi
    storageClass: ""
    accessModes: [ReadWriteOnce]
  # Writes beyond it are refused. Keep it below persistence.size.
  maxDisk: 90G
  eviction:
    policy: lru
    maxMemory: 1G
    # 0 is no limit.
    maxObjects: 0
  image:
    repository: flame
    tag: ""
  resources: {}
  nodeSelector: {}
  tolerations: []
  affinity: {}
  extraEnv: []
  extraVolumes: []
  extraVolumeMounts: []

executorManager:
  enabled: true
  replicas: 3
  # For Kata Containers or gVisor.
  runtimeClassName: ""
  # Lets bubblewrap make namespaces, which `isolation: sandbox` needs. The pod gets a user namespace of
  # its own, and loses the runtime's seccomp and AppArmor profiles.
  allowSandboxes: false
  # The emptyDir for packages and instances' directories.
  runtimeStorage:
    medium: ""
    sizeLimit: ""
  image:
    repository: flame
    tag: ""
  # A worker offers its limits, or the whole node if it has none.
  resources:
    limits:
      cpu: 2
      memory: 4Gi
  nodeSelector: {}
  tolerations: []
  affinity: {}
  extraEnv: []
  extraVolumes: []
  extraVolumeMounts: []

# The manager makes worker pods while tasks wait, and deletes them when they are idle.
provisioner:
  enabled: false
  minWorkers: 0
  maxWorkers: 10
  # Each pod's requests and limits. `gpu` is nvidia.com/gpu.
  resources: cpu=4,mem=16g
  # Seconds.
  idleTimeout: 300
  # The pods are executorManager's, except for those of its keys that are given here.
  worker: {}
