# A cluster with TLS on one Docker host. In this directory:
#   docker compose up -d
#   docker compose exec flame-console flmping
name: flame

x-service: &service
  image: flame:0.6.0
  # The image is built below, and never published.
  pull_policy: never
  init: true
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  # Runs to its end at each `up`. No other service sees the authority's key.
  flame-certs:
    image: flame:0.6.0
    pull_policy: never
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    command: [sh, /etc/flame/certificates.sh]
    network_mode: none
    volumes:
      - ./compose/certificates.sh:/etc/flame/certificates.sh:ro
      - flame-authority:/etc/flame/certs
      - flame-admin-certs:/etc/flame/issued/admin
      - flame-cache-certs:/etc/flame/issued/cache
      - flame-manager-certs:/etc/flame/issued/manager
      - flame-worker-certs:/etc/flame/issued/worker

  flame-session-manager:
    <<: *service
    command: [flame, manager, --config, /etc/flame/flame-cluster.yaml]
    depends_on:
      flame-certs: { condition: service_completed_successfully }
    healthcheck:
      test: [CMD, curl, -fsS, --cacert, /etc/flame/certs/ca.crt, "https://localhost:8080/readyz"]
      interval: 2s
      start_period: 5m
    networks: [flame-net]
    ports: ["127.0.0.1:8080:8080"]
    volumes:
      - ./compose/flame-cluster.yaml:/etc/flame/flame-cluster.yaml:ro
      - flame-manager-certs:/etc/flame/certs:ro
      - flame-manager-storage:/var/lib/flame

  flame-object-cache:
    <<: *service
    command: [flame, cache, --config, /etc/flame/flame-cluster.yaml]
    depends_on:
      flame-certs: { condition: service_completed_successfully }
    healthcheck:
      test: [CMD, curl, -fsS, --cacert, /etc/flame/certs/ca.crt, "https://localhost:9090/readyz"]
      interval: 2s
      start_period: 5m
    networks: [flame-net]
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./compose/flame-cluster.yaml:/etc/flame/flame-cluster.yaml:ro
      - flame-cache-certs:/etc/flame/certs:ro
      - flame-cache-storage:/var/lib/flame

  flame-executor-manager:
    <<: *service
    # Without --resources, each replica would offer the whole host.
    command: [flame, worker, --config, /etc/flame/flame-cluster.yaml, --resources, "cpu=2,mem=4g"]
    deploy:
      replicas: 3
    depends_on:
      flame-session-manager: { condition: service_healthy }
      flame-object-cache: { condition: service_healthy }
    networks: [flame-net]
    volumes:
      - ./compose/flame-cluster.yaml:/etc/flame/flame-cluster.yaml:ro
      - flame-worker-certs:/etc/flame/certs:ro

  flame-console:
    <<: *service
    command: [sleep, infinity]
    working_dir: /opt/examples
    depends_on:
      flame-executor-manager: { condition: service_started }
    environment:
      FLAME_ENDPOINT: https://flame-session-manager:8080
      FLAME_CA_FILE: /etc/flame/certs/ca.crt
      FLAME_CERT_FILE: /etc/flame/certs/tls.crt
      FLAME_KEY_FILE: /etc/flame/certs/tls.key
    networks: [flame-net]
    volumes:
      - flame-admin-certs:/etc/flame/certs:ro

networks:
  flame-net:

volumes:
  flame-authority:
  flame-admin-certs:
  flame-cache-certs:
  flame-manager-certs:
  flame-worker-certs:
  flame-cache-storage:
  flame-manager-storage:
