#!/bin/sh
# Writes secrets/ into the current folder: a CA, one certificate for these NATS servers, passwords,
# the cluster key, an API token, and skep.yaml, which ties a node to all of them.
set -eu
[ $# -gt 0 ] || { echo "Name the NATS servers as nodes reach them, such as: $0 nats-0 nats-1 nats-2" >&2; exit 2; }
[ ! -e secrets ] || { echo "secrets/ exists already, and its cluster key cannot be replaced. Move it away first." >&2; exit 1; }

umask 077
mkdir secrets
cd secrets
node=$(openssl rand -hex 24)
operator=$(openssl rand -hex 24)
auditor=$(openssl rand -hex 24)

names=
urls=
for server in "$@"; do
  host=${server%:*}
  case $host in
    *[!0-9.]*) names="$names,DNS:$host" ;;
    *) names="$names,IP:$host" ;;
  esac
  urls="$urls,tls://node:$node@$server"
done

certificate() {
  name=$1
  shift
  openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout "$name.key" -out "$name.pem" \
    -subj "/CN=skep-nats-$name" "$@" 2>openssl.log || { cat openssl.log >&2; exit 1; }
  rm openssl.log
}
certificate ca -days 3650
certificate server -days 825 -CA ca.pem -CAkey ca.key -addext "basicConstraints=CA:FALSE" \
  -addext "subjectAltName=${names#,}" -addext "extendedKeyUsage=serverAuth,clientAuth"

printf 'NODE_PASSWORD: "%s"\nOPERATOR_PASSWORD: "%s"\nAUDITOR_PASSWORD: "%s"\n' "$node" "$operator" "$auditor" >passwords.conf
openssl rand -hex 32 >cluster.key
openssl rand -hex 32 >api.token
cat >skep.yaml <<YAML
nats-url: ${urls#,}
nats-tls-ca: ca.pem
cluster-key-file: cluster.key
api-token-file: api.token
YAML
cat >auditor.yaml <<YAML
nats-url: $(echo "${urls#,}" | sed "s/node:$node@/auditor:$auditor@/g")
nats-tls-ca: ca.pem
nats-js-prefix: SKEP.JS.API
YAML
echo "Wrote secrets/. Back up cluster.key, and move ca.key off the servers."
