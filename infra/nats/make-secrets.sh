#!/bin/sh
# Writes secrets/ into the current folder: a CA, one certificate for these NATS servers, passwords,
# the cluster key, an API token, and skep.yaml, which ties a node to all of them.
#
# With --renew it only replaces the servers' certificate, for when it expires or the servers' names change.
set -eu
fail() {
  echo "$2" >&2
  exit "$1"
}

renew=false
if [ "${1:-}" = --renew ]; then
  renew=true
  shift
fi
[ $# -gt 0 ] || fail 2 "Name the NATS servers as nodes reach them, such as: $0 nats-0 nats-1 nats-2"
command -v openssl >/dev/null || fail 1 "This needs openssl 3 or later. Install it and try again."

names=
for server in "$@"; do
  host=${server%:*}
  case $server in
    '' | [-:]* | *[!A-Za-z0-9.:-]* | *:*[!0-9]* | *:) fail 2 "\"$server\" is no HOST or HOST:PORT. Give each server as one argument." ;;
  esac
  case $host in
    *[!0-9.]*) names="$names,DNS:$host" ;;
    *) names="$names,IP:$host" ;;
  esac
done

if $renew; then
  [ -f secrets/ca.key ] || fail 1 "There is no secrets/ca.key. Put the CA's key back there to renew the certificate."
else
  [ ! -e secrets ] || fail 1 "secrets/ exists already, and its cluster key cannot be replaced. Move it away first."
fi

# Everything is made in a scratch folder, so that a failure leaves no half of it behind.
umask 077
here=$PWD
scratch=$(mktemp -d "$here/secrets.XXXXXX")
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

certificate() {
  name=$1
  shift
  log=$(openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout "$name.key" -out "$name.pem" \
    -subj "/CN=skep-nats-$name" "$@" 2>&1) || fail 1 "$log"
}
server_certificate() {
  certificate server -days 825 -CA "$1/ca.pem" -CAkey "$1/ca.key" -addext "basicConstraints=CA:FALSE" \
    -addext "subjectAltName=${names#,}" -addext "extendedKeyUsage=serverAuth,clientAuth"
}

if $renew; then
  server_certificate "$here/secrets"
  # The CA's key can make these two again at any time.
  mv server.key server.pem "$here/secrets/"
  echo "Wrote secrets/server.pem and secrets/server.key. Copy them to the servers, and restart those one at a time."
  exit
fi

certificate ca -days 3650
server_certificate .

node=$(openssl rand -hex 24)
operator=$(openssl rand -hex 24)
auditor=$(openssl rand -hex 24)
system=$(openssl rand -hex 24)
printf '%s_PASSWORD: "%s"\n' NODE "$node" OPERATOR "$operator" AUDITOR "$auditor" SYSTEM "$system" >passwords.conf
openssl rand -hex 32 >cluster.key
openssl rand -hex 32 >api.token

urls=
for server in "$@"; do urls="$urls,tls://node:$node@$server"; done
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
mv "$scratch" "$here/secrets"
echo "Wrote secrets/. Back up cluster.key, and move ca.key off the servers."
