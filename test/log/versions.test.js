import { beforeAll, expect, test } from 'vitest';
import { startNats } from '../../harness/nats.js';
import { createLogStream } from '../../src/cluster/log-streams.ts';
import { encode, uint } from '../../src/codec/codec.ts';
import { union } from '../../src/codec/composite.ts';
import { sealEntry } from '../../src/log/entry.ts';
import { Halts } from '../../src/log/halts.ts';
import { LogRunner } from '../../src/log/log-runner.ts';
import { Replayer } from '../../src/log/replayer.ts';
import { StreamLog } from '../../src/log/stream-log.ts';
import { bareMember, newCluster } from '../support/members.js';

let nats;
beforeAll(async () => {
  nats = await startNats();
});

const codec = union({ Counted: [1, { by: uint }], Reset: [2, {}, { since: 2 }] });

/** A log of events that the store has never heard of, over a ledger whose entry 5 is an upgrade. */
async function counterLog() {
  const {
    store,
    nodeKey,
    messenger,
    ledger: { genesis },
  } = await bareMember(newCluster(nats));
  const ledger = {
    genesis,
    size: 5,
    time: 0,
    timeAt: async () => 0,
    rulesVersionAt: (index) => (index >= 5 ? 2 : 1),
  };
  const applied = [];
  const draft = {
    apply: async ({ type }) => void applied.push(type),
    finish: async () => null,
    committed() {},
  };
  const projection = { log: 'counter', codec, mayWrite: () => true, begin: () => draft };
  await createLogStream(messenger.bus, 'counter');
  const replayer = await Replayer.open(store, projection, ledger);
  const options = { key: () => nodeKey, now: () => 1, halts: new Halts(), trimmed: async () => 0 };
  return {
    ledger,
    applied,
    replayer,
    nodeKey,
    runner: new LogRunner(new StreamLog(messenger.bus, 'counter'), replayer, options),
  };
}

test('an event of later rules is refused with the command that brings them, and taken after the upgrade', async () => {
  const { ledger, applied, runner } = await counterLog();
  await runner.submit(() => ({ type: 'Counted', by: 1 }));
  await expect(runner.submit(() => ({ type: 'Reset' }))).rejects.toMatchObject({
    reason: 'upgrade_needed',
    message: expect.stringMatching(/^Reset needs version 2 .* version 1 is in force.*"skep upgrade"/),
  });
  ledger.size = 6;
  await runner.submit(() => ({ type: 'Reset' }));
  expect([applied, runner.cursor.size]).toEqual([['Counted', 'Reset'], 2]);
});

test('an entry is judged by the rules of the ledger entry that it cites, also long after the upgrade', async () => {
  const { ledger, replayer, nodeKey } = await counterLog();
  ledger.size = 100;
  const verdictAt = async (ledgerIndex) => {
    const header = { ...replayer.nextLink, time: 1, ledgerIndex, stateRoot: null };
    return (await replayer.accept(sealEntry(header, [encode(codec, { type: 'Reset' })], nodeKey))).kind;
  };
  expect([await verdictAt(4), await verdictAt(5)]).toEqual(['broken', 'applied']);
});

test("a union's version is that of each variant that names none", () => {
  const later = union({ Opened: [1, {}], Closed: [2, {}, { since: 3 }] }, { since: 2 });
  expect([later.since, ...later.types.map((type) => later.versionOf({ type }))]).toEqual([2, 2, 3]);
});
