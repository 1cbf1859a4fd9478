# Three NATS servers and three nodes, whose APIs are on the ports 1633 to 1635.
#
#   (cd infra/nats && ./make-secrets.sh nats-0 nats-1 nats-2)
#   docker compose -f infra/compose.yaml up --build
#
# The nodes run as user 1000, who must be able to read infra/nats/secrets.
name: skep

x-nats: &nats
  image: nats:2.14-alpine
  restart: unless-stopped
  working_dir: /etc/skep-nats
  command: [nats-server, --config, nats.conf]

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
  environment: { SKEP_CONFIG: /etc/skep/skep.yaml }

services:
  nats-0:
    <<: *nats
    environment: { <<: *nats-environment, SERVER_NAME: nats-0 }
    volumes: [./nats:/etc/skep-nats:ro, nats-0:/data]
  nats-1:
    <<: *nats
    environment: { <<: *nats-environment, SERVER_NAME: nats-1 }
    volumes: [./nats:/etc/skep-nats:ro, nats-1:/data]
  nats-2:
    <<: *nats
    environment: { <<: *nats-environment, SERVER_NAME: nats-2 }
    volumes: [./nats:/etc/skep-nats:ro, nats-2:/data]
  node-0:
    <<: *node
    ports: [127.0.0.1:1633:1633]
    volumes: [./nats/secrets:/etc/skep:ro, node-0:/data]
  node-1:
    <<: *node
    ports: [127.0.0.1:1634:1633]
    volumes: [./nats/secrets:/etc/skep:ro, node-1:/data]
  node-2:
    <<: *node
    ports: [127.0.0.1:1635:1633]
    volumes: [./nats/secrets:/etc/skep:ro, node-2:/data]

volumes: { nats-0: {}, nats-1: {}, nats-2: {}, node-0: {}, node-1: {}, node-2: {} }
