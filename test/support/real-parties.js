import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { scratchFolder } from '../../harness/cleanup.js';
import { freePort } from '../../harness/nats.js';
import { Child } from '../../harness/processes.js';
import { cosigningKey, serveParty } from './outside-parties.js';
import { run } from './tools.js';

export const TORCHWOOD = 'filippo.io/torchwood@v0.6.1';

/** The folder that holds `litewitness` and `witnessctl`. */
export async function installLitewitness() {
  const GOBIN = scratchFolder();
  const programs = ['litewitness', 'witnessctl'].map((name) => TORCHWOOD.replace('@', `/cmd/${name}@`));
  await run('go', ['install', ...programs], { env: { GOBIN } });
  return GOBIN;
}

/** It refuses a log until `follow` has been called with one of that cluster's nodes. */
export async function startLitewitness(programs, name) {
  const [cwd, address] = [scratchFolder(), `127.0.0.1:${await freePort()}`];
  await run('ssh-keygen', ['-q', '-t', 'ed25519', '-N', '', '-f', 'key'], { cwd });
  await new Child('ssh-agent', ['-d', '-a', 'agent'], { cwd }).printed(/Agent pid/);
  await run('ssh-add', ['key'], { cwd, env: { SSH_AUTH_SOCK: 'agent' } });
  const [fingerprint] = /SHA256:\S+/.exec(await run('ssh-keygen', ['-l', '-f', 'key'], { cwd }));
  const flags = ['-ssh-agent', 'agent', '-key', fingerprint, '-name', `${name}.example`, '-listen', address];
  await new Child(join(programs, 'litewitness'), flags, { cwd }).printed(/listening/);
  const publicKey = Buffer.from(readFileSync(join(cwd, 'key.pub'), 'utf8').split(' ')[1], 'base64');
  return {
    name,
    url: `http://${address}`,
    verifierKey: cosigningKey(`${name}.example`, publicKey.subarray(-32)).verifierKey,
    async follow(node) {
      const { origin, verifierKey } = (await node.skep('witness', 'key', '--json')).json;
      await run(join(programs, 'witnessctl'), ['add-log', '-origin', origin], { cwd });
      await run(join(programs, 'witnessctl'), ['add-key', '-origin', origin, '-key', verifierKey], { cwd });
    },
  };
}

const AUTHORITY_CONFIG = `
[tsa]
default_tsa = ours
[ours]
serial = serial
signer_cert = tsa.pem
signer_key = tsa.key
certs = chain.pem
signer_digest = sha256
default_policy = 1.2.3.4
digests = sha256
ess_cert_id_alg = sha256
`;

/** `openssl ts -reply` with RSA keys of 4,096 bits, and a root and an intermediate CA, as public authorities have. */
export async function startOpensslAuthority() {
  const cwd = scratchFolder();
  const openssl = (words, ...more) => run('openssl', [...words.split(' '), ...more], { cwd });
  const certify = (name, subject, issuer, ...extensions) =>
    openssl(
      `req -x509 -newkey rsa:4096 -nodes -days 2 -keyout ${name}.key -out ${name}.pem`,
      ...['-subj', `/CN=${subject}`],
      ...(issuer ? ['-CA', `${issuer}.pem`, '-CAkey', `${issuer}.key`] : []),
      ...extensions.flatMap((extension) => ['-addext', extension]),
    );
  await certify('root', 'OpenSSL Root', null, 'keyUsage=critical,keyCertSign');
  await certify('middle', 'OpenSSL Intermediate', 'root', 'keyUsage=critical,keyCertSign');
  await certify(
    'tsa',
    'OpenSSL Authority',
    'middle',
    'basicConstraints=critical,CA:false',
    'extendedKeyUsage=critical,timeStamping',
  );
  const chain = ['root.pem', 'middle.pem'].map((name) => readFileSync(join(cwd, name)));
  writeFileSync(join(cwd, 'chain.pem'), Buffer.concat(chain));
  writeFileSync(join(cwd, 'tsa.cnf'), AUTHORITY_CONFIG);
  let count = 0;
  const authority = await serveParty(async (query) => {
    const name = `request-${count++}`;
    writeFileSync(join(cwd, name), query);
    await openssl(`ts -reply -config tsa.cnf -queryfile ${name} -out ${name}.reply`);
    return [200, readFileSync(join(cwd, `${name}.reply`))];
  });
  return Object.assign(authority, { caFile: join(cwd, 'root.pem') });
}
