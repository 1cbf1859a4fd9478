import { PassThrough } from 'node:stream';
import { expect, test } from 'vitest';
import { send } from '../../harness/http.js';
import { NodeProcess } from '../../harness/node.js';
import { UPLOADS_MAX } from '../../src/actors/publisher/publisher.ts';
import { LARGE_ANSWERS_MAX } from '../../src/api/http/large-answers.ts';
import { word } from '../../src/base/bytes.ts';
import { groupBy } from '../../src/base/collections.ts';
import { loadHasher } from '../../src/formats/swarm/hasher.ts';
import { bucketOf } from '../../src/formats/swarm/stamp.ts';
import { seededBytes } from '../support/data.js';

const TRY_LATER = { status: 429, headers: { 'retry-after': '1' } };
const times = (length, make) => Array.from({ length }, (_, number) => make(number));

test('past its limits a node says when to try again, and then recovers', async () => {
  const node = await NodeProcess.start();
  const batch = await node.buyBatch();
  const [large, small] = [
    await node.upload(batch, seededBytes(30_000_000, 'large')),
    await node.upload(batch, 'small'),
  ];

  const stalled = await Promise.all(times(LARGE_ANSWERS_MAX, () => send(`${node.api}/bytes/${large}`)));
  expect([await node.call(`/bytes/${large}`), await node.call(`/bytes/${small}`)]).toMatchObject([
    TRY_LATER,
    { status: 200 },
  ]);
  for (const response of stalled) response.destroy();
  await expect.poll(async () => (await node.call(`/bytes/${large}`)).status).toBe(200);

  const bodies = times(UPLOADS_MAX, () => new PassThrough());
  const uploads = Promise.all(bodies.map((body) => node.upload(batch, body)));
  for (const [number, body] of bodies.entries()) body.write(String(number));
  await expect.poll(async () => (await node.status()).actors.publisher.state).toBe('saturated');
  expect(await node.tryUpload(batch, 'one more')).toMatchObject(TRY_LATER);
  for (const body of bodies) body.end();
  const contents = await Promise.all((await uploads).map((reference) => node.download(reference)));
  expect([contents.map(String), (await node.audit()).findings]).toEqual([times(UPLOADS_MAX, String), []]);
});

test('a download that stalls keeps its own bytes while others reuse memory', async () => {
  const node = await NodeProcess.start();
  const batch = await node.buyBatch();
  const [slow, quick] = [seededBytes(24 * 2 ** 20, 'slow'), seededBytes(8 * 2 ** 20, 'quick')];
  const [slowReference, quickReference] = [await node.upload(batch, slow), await node.upload(batch, quick)];
  const received = [];
  let sinceStall = Number.POSITIVE_INFINITY;
  for await (const piece of await send(`${node.api}/bytes/${slowReference}`)) {
    received.push(piece);
    sinceStall += piece.length;
    if (sinceStall < 2 * 2 ** 20) continue;
    sinceStall = 0;
    expect((await node.download(quickReference)).equals(quick)).toBe(true);
  }
  expect(Buffer.concat(received).equals(slow)).toBe(true);
});

test('among small uploads that share a bundle, a full bucket refuses only its own', async () => {
  const node = await NodeProcess.start();
  const batch = await node.buyBatch(17);
  const hasher = await loadHasher();
  const chunks = await hasher.hash(times(20_000, (number) => ({ span: 32n, payload: word(number) })));
  const buckets = [...groupBy(chunks, ({ address }) => bucketOf(address)).values()];
  const sent = [
    ...buckets.filter(({ length }) => length === 1).slice(0, 30),
    ...buckets.filter(({ length }) => length === 3).slice(0, 5),
  ].flat();
  const answers = await Promise.all(sent.map(({ payload }) => node.tryUpload(batch, payload)));
  const stored = answers.flatMap(({ status, json }, index) =>
    status === 201 ? [[json.reference, sent[index].payload]] : [],
  );
  expect(answers.filter(({ status }) => status !== 201).map(({ json }) => json.reason)).toEqual(
    times(5, () => 'bucket_full'),
  );
  for (const [reference, payload] of stored) expect(await node.download(reference)).toEqual(payload);
  expect([(await node.status()).reserve, (await node.audit()).findings]).toEqual([40, []]);
});
