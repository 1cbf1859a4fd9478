apiVersion: v1
kind: Service
metadata: { name: skep }
spec:
  selector: { app: skep }
  ports:
    - { name: api, port: 1633 }
---
# Before lowering "replicas", run "skep member drain" on the last pod's overlay.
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
          ports:
            - { name: api, containerPort: 1633 }
          readinessProbe: { httpGet: { path: /readiness, port: api }, periodSeconds: 2 }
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
