apiVersion: v1
kind: Service
metadata: { name: skep }
spec:
  selector: { app: skep }
  ports:
    - { name: api, port: 1633 }
    - { name: s3, port: 9000 }
---
# Before lowering "replicas", drain the last pod's member: see "Retiring a node" in docs/deployment.md.
apiVersion: apps/v1
kind: StatefulSet
metadata: { name: skep }
spec:
  serviceName: skep
  replicas: 3
  podManagementPolicy: Parallel
  selector: { matchLabels: { app: skep } }
  template:
    metadata: { labels: { app: skep } }
    spec:
      automountServiceAccountToken: false
      # The variables that describe the service "skep" would look like Skep's own settings.
      enableServiceLinks: false
      terminationGracePeriodSeconds: 30
      securityContext:
        { runAsUser: 1000, runAsNonRoot: true, fsGroup: 1000, fsGroupChangePolicy: OnRootMismatch }
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: DoNotSchedule
          labelSelector: { matchLabels: { app: skep } }
      containers:
        - name: skep
          image: skep
          env:
            - { name: SKEP_CONFIG, value: /etc/skep/skep.yaml }
            # For "kubectl exec skep-0 -- skep status".
            - { name: SKEP_API_TOKEN_FILE, value: /etc/skep/api.token }
            # A StatefulSet restarts a pod that exits, so a drained one waits to be scaled away.
            - { name: SKEP_IDLE_AFTER_LEAVING, value: "true" }
          ports:
            - { name: api, containerPort: 1633 }
            - { name: s3, containerPort: 9000 }
          # With NATS down every pod fails /readiness, which is about writes, but can still serve reads.
          readinessProbe: { httpGet: { path: /readiness/reads, port: api }, periodSeconds: 2 }
          livenessProbe: { httpGet: { path: /health, port: api }, timeoutSeconds: 5, failureThreshold: 6 }
          resources: { requests: { cpu: "1", memory: 1Gi } }
          securityContext: { allowPrivilegeEscalation: false, readOnlyRootFilesystem: true }
          volumeMounts:
            - { name: secrets, mountPath: /etc/skep, readOnly: true }
            - { name: data, mountPath: /data }
            - { name: scratch, mountPath: /tmp }
      volumes:
        - { name: secrets, secret: { secretName: skep-secrets } }
        - { name: scratch, emptyDir: {} }
  volumeClaimTemplates:
    - metadata: { name: data }
      spec: { accessModes: [ReadWriteOnce], resources: { requests: { storage: 100Gi } } }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: { name: skep }
spec:
  maxUnavailable: 1
  selector: { matchLabels: { app: skep } }
