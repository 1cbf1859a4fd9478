import { cpSync, existsSync } from 'node:fs';
import { basename, join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { parseAllDocuments } from 'yaml';
import { scratchFolder } from '../../harness/cleanup.js';
import { installFromCondaForge, run } from '../support/tools.js';

let [tools, infra] = [];

beforeAll(async () => {
  tools = await installFromCondaForge('docker-compose', 'kubernetes-client');
  infra = scratchFolder();
  cpSync('infra', infra, { recursive: true, filter: (path) => basename(path) !== 'secrets' });
  await run('./make-secrets.sh', ['nats-0', 'nats-1', 'nats-2'], { cwd: join(infra, 'nats') });
});

test('Compose loads its file, and each secret lands under its own name', async () => {
  const loaded = await run(join(tools, 'docker-compose'), ['config', '--format', 'json'], { cwd: infra });
  const { services, secrets } = JSON.parse(loaded);
  const mounts = Object.values(services).flatMap((service) => service.secrets);
  expect(mounts).toHaveLength(24);
  for (const { source, target } of mounts) {
    const { file } = secrets[source];
    expect([existsSync(file), basename(file)], source).toEqual([true, basename(target)]);
  }
});

test('kustomize builds the manifests, and gives each pod its own secret', async () => {
  const built = parseAllDocuments(await run(join(tools, 'kubectl'), ['kustomize', infra])).map((each) =>
    each.toJS(),
  );
  const secretsOf = ({ spec }) =>
    spec.template.spec.volumes.flatMap(({ secret }) =>
      secret ? Object.keys(built.find(({ metadata }) => metadata.name === secret.secretName).data) : [],
    );
  expect(built.filter(({ kind }) => kind === 'StatefulSet').map(secretsOf)).toEqual([
    ['ca.pem', 'passwords.conf', 'server.key', 'server.pem'],
    ['api.token', 'ca.pem', 'cluster.key', 'skep.yaml'],
  ]);
});
