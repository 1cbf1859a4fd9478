import { join, resolve } from 'node:path';
import { scratchFolder } from '../../harness/cleanup.js';
import { run } from './tools.js';

/** The paths of a certificate for 127.0.0.1, its key, and a CA of its own. */
export async function newCertificate() {
  const cwd = scratchFolder();
  await run(resolve('infra/nats/make-secrets.sh'), ['127.0.0.1'], { cwd });
  const [cert, key, ca] = ['server.pem', 'server.key', 'ca.pem'].map((name) => join(cwd, 'secrets', name));
  return { cert, key, ca };
}
