import { beforeAll, expect, test } from 'vitest';
import { startNats } from '../../harness/nats.js';
import { NodeProcess } from '../../harness/node.js';
import { flipByte, streamsOf } from '../support/streams.js';

let nats;
beforeAll(async () => {
  nats = await startNats();
});

test('skep audit fails on an altered entry, with its log and index, also after a restart', async () => {
  const node = await NodeProcess.start({ 'nats-url': nats.url });
  const batch = await node.buyBatch();
  const [reference] = [
    await node.upload(batch, 'one'),
    await node.upload(batch, 'two'),
    await node.upload(batch, 'three'),
  ];
  const streams = await streamsOf(nats.url);
  const log = `node-${node.overlay}`;
  const messages = await streams.read(log);
  const index = messages.length - 2;
  await streams.replace(log, messages.with(index, flipByte(messages[index], -20)));

  const { code, json } = await node.skep('audit', '--json');
  expect([code, json.ok, json.findings[0]]).toEqual([
    1,
    false,
    {
      log,
      index,
      problem: expect.stringContaining('not those that'),
      signer: (await node.status()).members[0].signer,
    },
  ]);
  expect((await node.skep('audit')).stdout).toContain(`${log}, index ${index}\n`);

  await node.stop();
  await streams.replace(log, messages.with(index, null));
  await node.start();
  expect(await node.tryUpload(batch, 'four')).toMatchObject({ status: 503, json: { reason: 'log_halted' } });
  expect([(await node.call('/readiness')).status, String(await node.download(reference))]).toEqual([
    400,
    'one',
  ]);
  expect((await node.audit()).findings).toEqual([
    { log, index, problem: 'The entry has vanished from its stream.' },
  ]);
});
