# From the repository's root, with a token that user 1000 can read in api.token:
#
#   docker build -f infra/Dockerfile -t skep .
#   docker run -p 127.0.0.1:1633:1633 -p 127.0.0.1:9000:9000 -v skep:/data \
#     -v "$PWD/api.token:/etc/skep/api.token:ro" -e SKEP_API_TOKEN_FILE=/etc/skep/api.token --stop-timeout 30 skep
FROM node:20-bookworm AS build
WORKDIR /opt/skep
COPY package.json package-lock.json tsconfig.json ./
COPY bin bin
COPY native native
COPY scripts scripts
COPY src src
RUN npm run build && npm prune --omit=dev --ignore-scripts && test -f build/bmt.node

FROM node:20-bookworm-slim
# RocksDB's library links against libatomic, which the slim image lacks.
RUN apt-get update && apt-get install -y --no-install-recommends libatomic1 && rm -rf /var/lib/apt/lists/*
# For a single node, which runs its own server.
COPY --from=nats:2.14-alpine /usr/local/bin/nats-server /usr/local/bin/
COPY --from=build /opt/skep /opt/skep
RUN ln -s /opt/skep/bin/skep.js /usr/local/bin/skep && install -d -o node -g node /data
USER node
ENV SKEP_DATA_DIR=/data SKEP_API_ADDR=0.0.0.0:1633 SKEP_S3_ADDR=0.0.0.0:9000
VOLUME /data
EXPOSE 1633 9000
HEALTHCHECK --start-period=60s CMD ["node", "-e", "fetch('http://127.0.0.1:1633/readiness/reads').then(({ ok }) => process.exit(ok ? 0 : 1))"]
ENTRYPOINT ["skep"]
CMD ["start"]
