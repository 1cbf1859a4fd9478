import fc from 'fast-check';
import { beforeAll, expect, test } from 'vitest';
import { onCleanup } from '../../harness/cleanup.js';
import { startNats } from '../../harness/nats.js';
import { hex } from '../../src/base/bytes.ts';
import { collect } from '../../src/base/collections.ts';
import { Bus } from '../../src/bus/bus.ts';
import { ReadBudget } from '../../src/bus/read-budget.ts';
import { Messenger } from '../../src/cluster/protocol/endpoint.ts';
import { SYNCER } from '../../src/cluster/protocol/sync.ts';
import { archiveReply, fetchArchived } from '../../src/cluster/remote-archives.ts';
import { encode } from '../../src/codec/codec.ts';
import { StreamLog } from '../../src/log/stream-log.ts';
import { seededBytes } from '../support/data.js';

const LARGE = seededBytes(500_000, 'entry');
const OVERLAY = seededBytes(32, 'peer');

let nats;
beforeAll(async () => {
  nats = await startNats(1, ['max_pending: 24MB']);
});

async function connect() {
  const bus = await Bus.connect({ urls: [nats.url], cluster: 'reads' });
  onCleanup(() => bus.close());
  return bus;
}

const times = (count, read) => Promise.all(Array.from({ length: count }, read));

test('sixteen readers of large entries are not cut off', async () => {
  const bus = await connect();
  const log = new StreamLog(bus, 'large');
  await log.stream.create('Large entries', 1);
  for (let position = 0; position < 16; position++) await log.append(position, LARGE, ['Any']);
  const read = async () => (await collect(log.read(0, 16))).filter(({ bytes }) => bytes.equals(LARGE)).length;
  expect(await times(16, read)).toEqual(Array(16).fill(16));
  expect(nats.servers[0].child.stderr).not.toContain('Slow Consumer');
});

test('chunks and archives come out of the same budget', async () => {
  const [bus, peer] = [await connect(), await connect()];
  const bodies = Array(120).fill({ span: 4096n, payload: LARGE.subarray(0, 4096) });
  const replies = {
    [`syncer.${hex(OVERLAY)}.retrieve`]: encode(SYNCER.retrieve.reply, { found: [], bodies, lost: false }),
    [`archive.${hex(OVERLAY)}`]: encode(archiveReply, [LARGE]),
  };
  let [owed, mostOwed] = [0, 0];
  peer.serve(peer.subject('archive', 'find'), async () => OVERLAY);
  for (const [subject, reply] of Object.entries(replies)) {
    peer.serve(peer.subject(subject), async () => {
      owed += reply.length;
      mostOwed = Math.max(mostOwed, owed);
      // By then every request that was sent with this one has arrived.
      await bus.connection.flush().then(() => peer.connection.flush());
      owed -= reply.length;
      return reply;
    });
  }
  await peer.connection.flush();
  const signed = { sender: OVERLAY, proof: Buffer.alloc(65) };
  const request = { ...signed, addresses: Array(120).fill(OVERLAY), hops: 2, ledgerSize: 1, priority: 'top' };
  const messenger = new Messenger(bus, OVERLAY);
  const counts = await Promise.all([
    times(60, async () => (await messenger.ask(SYNCER.retrieve, request)).bodies.length),
    times(60, async () => (await fetchArchived(bus, 'ledger', 0, 1)).length),
  ]);
  expect(counts).toEqual([Array(60).fill(120), Array(60).fill(1)]);
  expect(mostOwed).toBeLessThan(18 * 2 ** 20);
});

test('reads that wait for reads all end, and exceed the budget by at most one of each depth', async () => {
  const read = fc.record({
    subject: fc.constantFrom('a', 'b', 'c'),
    bytes: fc.integer({ min: 1, max: 40 }),
    depth: fc.nat(3),
  });
  const property = fc.asyncProperty(
    fc.array(read, { maxLength: 40 }),
    fc.scheduler(),
    async (reads, order) => {
      const budget = new ReadBudget(100);
      let [held, mostHeld] = [0, 0];
      async function run({ subject, bytes, depth }) {
        const release = await budget.reserve(subject, { bytes, depth });
        held += bytes;
        mostHeld = Math.max(mostHeld, held);
        if (depth > 0) await run({ subject, bytes, depth: depth - 1 });
        await order.schedule(Promise.resolve());
        held -= bytes;
        release();
      }
      await order.waitFor(Promise.all(reads.map(run)));
      expect(mostHeld).toBeLessThanOrEqual(100 + 4 * 40);
    },
  );
  await fc.assert(property);
});

test('a peer that does not answer leaves room for the others', async () => {
  const budget = new ReadBudget(100);
  const read = { bytes: 10, depth: 0 };
  const stuck = Array.from({ length: 20 }, () => budget.reserve('silent', read));
  expect(await times(3, () => budget.reserve('other', read))).toHaveLength(3);
  for (const reservation of stuck) (await reservation)();
});
