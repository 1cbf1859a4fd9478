# Three NATS servers and three nodes, whose APIs are on the ports 1633 to 1635, and S3 on 9000 to 9002.
#
#   (cd infra/nats && ./make-secrets.sh nats-0 nats-1 nats-2)
#   docker compose -f infra/compose.yaml up --build
#
# The nodes run as user 1000. If that is not you, give that user their four files first:
#
#   (cd infra/nats/secrets && sudo chown 1000 skep.yaml cluster.key api.token ca.pem)
name: skep

x-nats: &nats
  image: nats:2.14-alpine
  restart: unless-stopped
  working_dir: /etc/skep-nats
  command: [nats-server, --config, nats.conf]
  secrets:
    - { source: passwords, target: /etc/skep-nats/secrets/passwords.conf }
    - { source: server-certificate, target: /etc/skep-nats/secrets/server.pem }
    - { source: server-key, target: /etc/skep-nats/secrets/server.key }
    - { source: ca-certificate, target: /etc/skep-nats/secrets/ca.pem }

x-nats-environment: &nats-environment
  STORE_DIR: '"/data"'
  LISTEN: 0.0.0.0:4222
  ROUTE_LISTEN: 0.0.0.0:6222
  ROUTES: "[nats://nats-0:6222, nats://nats-1:6222, nats://nats-2:6222]"

x-node: &node
  build: { context: .., dockerfile: infra/Dockerfile }
  restart: unless-stopped
  stop_grace_period: 30s
  depends_on: [nats-0, nats-1, nats-2]
  environment:
    SKEP_CONFIG: /etc/skep/skep.yaml
    # For "docker compose exec node-0 skep status".
    SKEP_API_TOKEN_FILE: /etc/skep/api.token
    # Docker would otherwise restart a drained node for ever.
    SKEP_IDLE_AFTER_LEAVING: "true"
  secrets:
    - { source: node-config, target: /etc/skep/skep.yaml }
    - { source: cluster-key, target: /etc/skep/cluster.key }
    - { source: api-token, target: /etc/skep/api.token }
    - { source: ca-certificate, target: /etc/skep/ca.pem }

services:
  nats-0:
    <<: *nats
    environment: { <<: *nats-environment, SERVER_NAME: nats-0 }
    volumes: [./nats/nats.conf:/etc/skep-nats/nats.conf:ro, nats-0:/data]
  nats-1:
    <<: *nats
    environment: { <<: *nats-environment, SERVER_NAME: nats-1 }
    volumes: [./nats/nats.conf:/etc/skep-nats/nats.conf:ro, nats-1:/data]
  nats-2:
    <<: *nats
    environment: { <<: *nats-environment, SERVER_NAME: nats-2 }
    volumes: [./nats/nats.conf:/etc/skep-nats/nats.conf:ro, nats-2:/data]
  node-0:
    <<: *node
    ports: [127.0.0.1:1633:1633, 127.0.0.1:9000:9000]
    volumes: [node-0:/data]
  node-1:
    <<: *node
    ports: [127.0.0.1:1634:1633, 127.0.0.1:9001:9000]
    volumes: [node-1:/data]
  node-2:
    <<: *node
    ports: [127.0.0.1:1635:1633, 127.0.0.1:9002:9000]
    volumes: [node-2:/data]

volumes: { nats-0: {}, nats-1: {}, nats-2: {}, node-0: {}, node-1: {}, node-2: {} }

# No container gets ca.key or auditor.yaml.
secrets:
  passwords: { file: ./nats/secrets/passwords.conf }
  server-certificate: { file: ./nats/secrets/server.pem }
  server-key: { file: ./nats/secrets/server.key }
  ca-certificate: { file: ./nats/secrets/ca.pem }
  node-config: { file: ./nats/secrets/skep.yaml }
  cluster-key: { file: ./nats/secrets/cluster.key }
  api-token: { file: ./nats/secrets/api.token }
