# Three NATS servers and three nodes. Name your own build of infra/Dockerfile under "images", then:
#
#   (cd infra/nats && ./make-secrets.sh nats-0.nats nats-1.nats nats-2.nats)
#   kubectl apply -k infra
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [kubernetes/nats.yaml, kubernetes/skep.yaml]
images:
  - { name: skep, newName: skep, newTag: latest }
configMapGenerator:
  - name: nats-config
    files: [nats/nats.conf]
secretGenerator:
  - name: nats-secrets
    files:
      [nats/secrets/passwords.conf, nats/secrets/server.pem, nats/secrets/server.key, nats/secrets/ca.pem]
  - name: skep-secrets
    files: [nats/secrets/skep.yaml, nats/secrets/ca.pem, nats/secrets/cluster.key, nats/secrets/api.token]
