import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { scratchFolder } from '../../harness/cleanup.js';
import { freePort } from '../../harness/nats.js';
import { newCertificate } from './certificates.js';
import { installNginx } from './nginx.js';
import { run } from './tools.js';

/** The folder that holds `aws`, and a `python` with boto3. */
export async function installAwsTools() {
  const folder = scratchFolder();
  await run('python3', ['-m', 'venv', folder]);
  await run(join(folder, 'bin', 'pip'), ['install', '--quiet', 'awscli', 'boto3']);
  return join(folder, 'bin');
}

/** nginx on infra's configuration, which spreads requests over the nodes, with TLS and without. */
export async function startS3Proxy(nodes) {
  const [startNginx, certificate] = await Promise.all([installNginx(), newCertificate()]);
  const [plain, secure] = [await freePort(), await freePort()];
  const hosts = await Promise.all(nodes.map(async (node) => new URL((await node.status()).s3Url).host));
  const site = readFileSync('infra/nginx-s3.conf', 'utf8')
    .replace(/server 127.0.0.1:9000(.*)/, (_, rest) =>
      hosts.map((host) => `server ${host}${rest}`).join('\n'),
    )
    .replace('listen 443', `listen 127.0.0.1:${plain}; listen 127.0.0.1:${secure}`)
    .replace('/etc/ssl/skep/fullchain.pem', certificate.cert)
    .replace('/etc/ssl/skep/privkey.pem', certificate.key);
  await startNginx(secure, site);
  return { http: `http://127.0.0.1:${plain}`, https: `https://127.0.0.1:${secure}`, ca: certificate.ca };
}

/** What `skep s3-env` prints, for another endpoint, in a home of its own so that no setting of the user's applies. */
export async function clientEnvironment(node, endpoint, ca) {
  const HOME = scratchFolder();
  return {
    ...(await node.skep('s3-env', '--json')).json,
    HOME,
    XDG_CACHE_HOME: HOME,
    XDG_CONFIG_HOME: HOME,
    AWS_ENDPOINT_URL: endpoint,
    AWS_CA_BUNDLE: ca,
    AWS_EC2_METADATA_DISABLED: 'true',
    NO_PROXY: '127.0.0.1',
    no_proxy: '127.0.0.1',
  };
}
