import { beforeAll, expect, test, vi } from 'vitest';
import { startNats } from '../../harness/nats.js';
import { proveEvent } from '../../src/node/evidence/event-proof.ts';
import { checkReceipt } from '../../src/proofs/receipt.ts';
import { reasonOf } from '../support/data.js';
import { auditCopy, forgedEntry } from '../support/history.js';
import { bareMember, buyBatch, newCluster, runningMember, skipAhead } from '../support/members.js';

const [MINUTE, YEAR] = [60_000, 365 * 86_400_000];
const finding = (log, index, problem) => ({ log, index, problem: expect.stringContaining(problem) });

let nats;
beforeAll(async () => {
  nats = await startNats();
});

/** Uploads as a node does that has set its time back, and has switched its own checks of that off. */
async function uploadBackdated(node, batchId, earlierMs) {
  const { ledger, logs } = node.services;
  const runner = logs.find('stamps-0');
  const nextContext = runner.nextContext.bind(runner);
  vi.spyOn(runner, 'nextContext').mockImplementation((key) => ({
    ...nextContext(key),
    time: ledger.time - earlierMs,
  }));
  return node.publish({ kind: 'file', source: [Buffer.from('backdated')], batchId, deferred: false });
}

/** The receipt that such a node would make, which an honest one refuses to. */
async function verifyReceiptOf(node, version) {
  const { ledger, hasher } = node.services;
  const { receipt } = await proveEvent(
    node,
    { log: 'stamps-0', index: 1 },
    ({ type }) => type === 'UploadCompleted',
    { version },
  );
  return checkReceipt(receipt, ledger.genesis, { hasher }, ledger.nodes).then(
    () => 'holds',
    ({ message }) => message,
  );
}

test('an entry from before genesis fails its receipt in either form, halts other members, and fails the audit', async () => {
  const flags = newCluster(nats);
  const node = await runningMember(flags);
  await uploadBackdated(node, await buyBatch(node.services), 7 * YEAR);
  for (const version of [1, 2])
    expect(await verifyReceiptOf(node, version)).toMatch(/time is false.*after genesis/);
  expect((await auditCopy(node.services)).findings[0]).toMatchObject(
    finding('stamps-0', 0, 'but it came after ledger entry'),
  );
  expect(await reasonOf((await bareMember(flags)).logs.find('stamps-0').sync())).toBe('log_halted');
});

test.each([
  [4 * MINUTE, 'holds', 0],
  [6 * MINUTE, 'after ledger entry', 1],
])('an entry %i ms before the ledger entry that it cites: %s', async (earlierMs, verdict, findings) => {
  const node = await runningMember(newCluster(nats));
  skipAhead(node.services, 10 * MINUTE);
  await uploadBackdated(node, await buyBatch(node.services), earlierMs);
  const { findings: found } = await auditCopy(node.services);
  expect([
    await verifyReceiptOf(node, 2),
    found.filter(({ problem }) => problem.includes('came after')).length,
  ]).toEqual([expect.stringContaining(verdict), findings]);
});

test('an entry that cites an old ledger entry is found by the anchor that came before it', async () => {
  const node = await runningMember(newCluster(nats));
  const { services } = node;
  await services.logs.find('stamps-0').submit(() => ({ type: 'TagCreated', uid: 1 }));
  const late = forgedEntry(services, 'stamps-0', [{ type: 'TagCreated', uid: 2 }]);
  const foundWith = async () =>
    (await auditCopy(services, (logs) => logs['stamps-0'].push(late))).findings.filter(({ problem }) =>
      problem.includes('came after'),
    );
  skipAhead(services, 10 * MINUTE);
  expect(await foundWith()).toEqual([]);
  await node.checkpoints.anchorAll();
  expect(await foundWith()).toMatchObject([finding('stamps-0', 1, 'after the anchor in ledger entry')]);
});
