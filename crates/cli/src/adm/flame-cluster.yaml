cluster:
  name: flame
  endpoint: http://127.0.0.1:8080
  resreq: cpu=1,mem=2g
  policies: [priority, drf]
  storage: fs://@PREFIX@/data
  executors:
    shim: host
  limits:
    max_executors: 128
cache:
  endpoint: grpc://127.0.0.1:9090
  network_interface: lo
  storage: "@PREFIX@/data/objects"
