apiVersion: v1
kind: Service
metadata: { name: nats }
spec:
  clusterIP: None
  # The servers must find one another before any of them is ready.
  publishNotReadyAddresses: true
  selector: { app: nats }
  ports:
    - { name: client, port: 4222 }
    - { name: route, port: 6222 }
---
apiVersion: apps/v1
kind: StatefulSet
metadata: { name: nats }
spec:
  serviceName: nats
  replicas: 3
  podManagementPolicy: Parallel
  selector: { matchLabels: { app: nats } }
  template:
    metadata: { labels: { app: nats } }
    spec:
      automountServiceAccountToken: false
      securityContext: { runAsUser: 1000, runAsNonRoot: true, fsGroup: 1000 }
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: DoNotSchedule
          labelSelector: { matchLabels: { app: nats } }
      containers:
        - name: nats
          image: nats:2.14-alpine
          workingDir: /etc/skep-nats
          command: [nats-server, --config, nats.conf, --http_port, "8222"]
          env:
            - { name: SERVER_NAME, valueFrom: { fieldRef: { fieldPath: metadata.name } } }
            - { name: STORE_DIR, value: '"/data"' }
            - { name: LISTEN, value: "0.0.0.0:4222" }
            - { name: ROUTE_LISTEN, value: "0.0.0.0:6222" }
            - {
                name: ROUTES,
                value: "[nats://nats-0.nats:6222, nats://nats-1.nats:6222, nats://nats-2.nats:6222]",
              }
          readinessProbe: { httpGet: { path: /healthz, port: 8222 } }
          volumeMounts:
            - { name: config, mountPath: /etc/skep-nats/nats.conf, subPath: nats.conf }
            - { name: secrets, mountPath: /etc/skep-nats/secrets, readOnly: true }
            - { name: data, mountPath: /data }
      volumes:
        - { name: config, configMap: { name: nats-config } }
        - { name: secrets, secret: { secretName: nats-secrets } }
  volumeClaimTemplates:
    - metadata: { name: data }
      spec: { accessModes: [ReadWriteOnce], resources: { requests: { storage: 20Gi } } }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: { name: nats }
spec:
  maxUnavailable: 1
  selector: { matchLabels: { app: nats } }
