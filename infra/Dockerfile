# From the repository's root: docker build -f infra/Dockerfile -t skep .
FROM node:20-bookworm AS build
WORKDIR /opt/skep
COPY package.json package-lock.json tsconfig.json ./
COPY bin bin
COPY native native
COPY scripts scripts
COPY src src
RUN npm run build && npm prune --omit=dev --ignore-scripts && test -f build/bmt.node

FROM node:20-bookworm-slim
# For a single node, which runs its own server.
COPY --from=nats:2.14-alpine /usr/local/bin/nats-server /usr/local/bin/
COPY --from=build /opt/skep /opt/skep
RUN ln -s /opt/skep/bin/skep.js /usr/local/bin/skep && install -d -o node -g node /data
USER node
ENV SKEP_DATA_DIR=/data SKEP_API_ADDR=0.0.0.0:1633
VOLUME /data
EXPOSE 1633
HEALTHCHECK CMD ["node", "-e", "fetch('http://127.0.0.1:1633/readiness').then(({ ok }) => process.exit(ok ? 0 : 1))"]
ENTRYPOINT ["skep"]
CMD ["start"]
