import { readFileSync } from 'node:fs';
import { checkServerIdentity } from 'node:tls';
import { connect } from 'nats';
import { expect, test } from 'vitest';
import { onCleanup } from '../../harness/cleanup.js';
import { startInfraNats } from '../../harness/infra.js';
import { NodeProcess, skep } from '../../harness/node.js';

test("a cluster runs over TLS on infra's configuration, where an auditor can audit and cannot write", async () => {
  const { clients, secret, passwordOf } = await startInfraNats();
  const start = async () => {
    const node = new NodeProcess({
      config: secret('skep.yaml'),
      'nats-port': undefined,
      'api-token-file': secret('api.token'),
      'stamp-shards': 1,
      'message-shards': 1,
    });
    node.token = readFileSync(secret('api.token'), 'utf8').trim();
    return node.start();
  };
  const nodes = [await start(), await start()];
  const reference = await nodes[0].upload(await nodes[1].buyBatch(), 'over TLS');
  expect(String(await nodes[1].download(reference))).toBe('over TLS');

  const as = async (user) => {
    const connection = await connect({
      servers: clients,
      user,
      pass: user && passwordOf(user),
      tls: {
        caFile: secret('ca.pem'),
        checkServerIdentity: (_, certificate) => checkServerIdentity('127.0.0.1', certificate),
      },
    });
    onCleanup(() => connection.close());
    return connection;
  };
  await expect(as(undefined)).rejects.toThrow('Authorization Violation');
  const auditor = await as('auditor');
  const writes = {
    'skep.main.log.ledger': 'x',
    'skep.main.validator.any.transact': '{}',
    'SKEP.JS.API.STREAM.PURGE.SKEP_main_ledger': '',
    '$JS.API.STREAM.DELETE.SKEP_main_ledger': '',
  };
  for (const [subject, body] of Object.entries(writes)) {
    const outcome = await auditor
      .request(subject, body)
      .then((reply) => reply.json().error?.description, String);
    expect(outcome, subject).toMatch(/^NatsError: 503$|^JetStream not enabled/);
  }
  // Were this reply stored, the audit would report it as a stray.
  auditor.publish('SKEP.JS.API.STREAM.INFO.SKEP_main_ledger', '', { reply: 'skep.main.log.ledger' });
  await auditor.request('SKEP.JS.API.STREAM.INFO.SKEP_main_ledger');
  await expect((await as('node')).request('$JS.API.STREAM.DELETE.SKEP_main_ledger')).rejects.toThrow(
    'Permissions Violation',
  );

  const audit = async () =>
    (await skep(['audit', '--from-nats', '--config', secret('auditor.yaml'), '--json'])).json;
  const { stateRoot } = await nodes[0].status();
  expect(await audit()).toMatchObject({
    findings: [],
    stateRoot,
    nodes: [{ compared: true }, { compared: true }],
  });
  await Promise.all(nodes.map((node) => node.stop()));
  expect(await audit()).toMatchObject({
    findings: [],
    stateRoot,
    nodes: [{ compared: false, chunks: 1 }, { chunks: 1 }],
  });

  const refusals = await Promise.all([
    nodes[0].tryStart({ 'nats-url': `tls://node:wrong@${clients[0]}` }),
    nodes[1].tryStart({ config: undefined, 'nats-url': `tls://${clients[0]}` }),
  ]);
  expect(refusals.map(({ stderr }) => stderr.trim().split('\n'))).toEqual([
    [expect.stringContaining('rejected the credentials')],
    [expect.stringContaining('Check --nats-tls-ca')],
  ]);
});
