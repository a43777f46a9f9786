# A server whose endpoint is a host name listens on every interface of its container.
cluster:
  name: flame
  endpoint: https://flame-session-manager:8080
  resreq: cpu=1,mem=2g
  limits:
    max_sessions: 1000
  # Each service has its own certificate mounted here.
  tls:
    cert_file: /etc/flame/certs/tls.crt
    key_file: /etc/flame/certs/tls.key
    ca_file: /etc/flame/certs/ca.crt
cache:
  endpoint: grpcs://flame-object-cache:9090
  eviction:
    max_memory: 512M
    max_objects: 10000
