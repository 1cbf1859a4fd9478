import { closeSync, openSync, readdirSync, readFileSync, statSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import { Bee, BZZ } from '@ethersphere/bee-js';
import { getBytes, solidityPackedKeccak256, verifyMessage } from 'ethers';
import { beforeAll, describe, expect, test } from 'vitest';
import { scratchFolder } from '../../harness/cleanup.js';
import { Cluster, fileWith } from '../../harness/cluster.js';
import { NodeProcess, SKEP } from '../../harness/node.js';
import { until } from '../../harness/processes.js';
import { seededBytes } from '../support/data.js';
import { beeOpenApi } from '../support/openapi.js';
import { run } from '../support/tools.js';

/** A round then lasts 0.76 seconds. */
const QUICK = { 'block-time': '5ms', 'minimum-validity': 1 };
const AMOUNT = 24_000n * 10_000_000n;
const TOKEN = 10n ** 18n;

const stake = (node) => node.succeed(`/stake/${TOKEN}`, { method: 'POST' });
const stakeOf = async (node) =>
  (await node.status()).game.stakes.find(({ overlay }) => overlay === node.overlay);
const checkOf = async (node) =>
  (await node.skep('doctor', '--json')).json.checks.find(({ name }) => name === 'Storage proofs');

async function effectsOf({ api }) {
  const lines = await run(process.execPath, [SKEP, 'events', '--log', 'ledger', '--json', '--api', api]);
  return lines
    .trim()
    .split('\n')
    .flatMap((line) => JSON.parse(line).event.effects ?? []);
}

function filesUnder(folder) {
  return readdirSync(folder, { recursive: true })
    .map((name) => join(folder, name))
    .filter((path) => statSync(path).isFile());
}

describe('one member', () => {
  test("answers bee-js's staking calls, and those that swarm-cli status makes", async () => {
    const node = await NodeProcess.start();
    const bee = new Bee(node.api);
    const amounts = async () =>
      [await bee.getStake(), await bee.getWithdrawableStake()].map((amount) => amount.toPLURBigInt());
    await bee.checkConnection();
    for (const call of [
      'getVersions',
      'getNodeInfo',
      'getTopology',
      'getWalletBalance',
      'getChequebookBalance',
    ])
      await bee[call]();
    expect([await amounts(), await bee.getRedistributionState(), (await node.status()).game]).toMatchObject([
      [0n, 0n],
      { isFrozen: false, lastPlayedRound: 0 },
      null,
    ]);
    await bee.depositStake(BZZ.fromPLUR(TOKEN));
    expect(await amounts()).toEqual([TOKEN, (TOKEN * 9n) / 10n]);
    await bee.withdrawSurplusStake();
    expect(await amounts()).toEqual([TOKEN / 10n, 0n]);
    await bee.migrateStake();
    expect(await amounts()).toEqual([0n, 0n]);

    expect((await node.skep('stake', 'deposit', '2.5')).code).toBe(0);
    expect((await node.skep('stake', 'withdraw', '0.5', '--member', node.overlay.slice(0, 8))).code).toBe(0);
    expect((await node.skep('stake', 'show', '--json')).json.stakes).toMatchObject([
      { overlay: node.overlay, amount: String(2n * TOKEN), lastProvedAt: null },
    ]);
    expect((await node.skep('stake', 'withdraw', '3')).stderr).toContain('Withdraw all of it');
    expect(await node.audit()).toMatchObject({ findings: [], supply: { stakes: String(2n * TOKEN) } });
  });

  test('gives a sample whose stamps its wallet has signed, or says that it has too few chunks', async () => {
    const node = await NodeProcess.start();
    const path = `/rchash/0/${'aa'.repeat(32)}/${'bb'.repeat(32)}`;
    expect([(await node.call(path)).json.reason, (await node.call('/rchash/0/xyz/00')).status]).toEqual([
      'too_few_chunks',
      400,
    ]);
    await node.upload(await node.buyBatch(), seededBytes(600_000, 'sampled'));
    const answer = await node.succeed(path);
    const {
      proveSegment,
      postageProof: { postageId, index, timeStamp, signature },
    } = answer.json.proofs.proofLast;
    const digest = solidityPackedKeccak256(
      ['bytes32', 'bytes32', 'uint64', 'uint64'],
      [proveSegment, postageId, index, timeStamp].map((text) => `0x${text}`),
    );
    expect(verifyMessage(getBytes(digest), `0x${signature}`).toLowerCase()).toBe(
      (await node.status()).wallet,
    );
    const deep = await node.json(`/rchash/1/ff/00`);
    expect(Object.values(deep.proofs).map((proof) => proof.proveSegment >= '8')).toEqual([true, true, true]);
    expect(
      beeOpenApi()?.problemsOf('GET', '/redistributionstate', await node.succeed('/redistributionstate')) ??
        [],
    ).toEqual([]);
  });

  test('waits for chunks, then proves them, and an erasure leaves none of their bytes', async () => {
    const node = await NodeProcess.start({ ...QUICK, 'anchor-interval': '1h' });
    await stake(node);
    const { ledgerSize, game } = await node.status();
    expect(game.waiting).toContain('too few for a sample');
    await until(async () => (await node.status()).game.round > game.round + 2);
    expect((await node.status()).ledgerSize).toBe(ledgerSize);

    // A vault's chunks are the only ones, so every proof is of this file.
    const content = seededBytes(40 * 4096, 'erased');
    expect((await node.skep('put', fileWith(content), '--to', 'records/secret')).code).toBe(0);
    await until(async () => (await stakeOf(node)).lastProvedAt);
    const opened = (await node.skep('audit', '--bytes', '--json')).json;
    expect([opened.findings, opened.game.openings]).toEqual([[], 3 * opened.game.claims]);
    const starts = new Set(
      Array.from({ length: content.length / 32 }, (_, n) => content.readUIntBE(32 * n, 6)),
    );
    const holders = (folder) =>
      filesUnder(folder).filter((path) => {
        const bytes = readFileSync(path);
        return bytes.some(
          (byte, offset) =>
            byte !== 0 && offset + 6 <= bytes.length && starts.has(bytes.readUIntBE(offset, 6)),
        );
      });
    expect(holders(join(node.dataDir, 'chunks'))).not.toEqual([]);

    expect((await node.skep('erase', 'records/secret', '--reason', 'asked', '--yes')).code).toBe(0);
    const exported = join(scratchFolder(), 'export');
    expect((await node.skep('export', exported)).code).toBe(0);
    const audit = (await node.skep('audit', '--bytes', '--json')).json;
    expect([audit.findings, audit.game.openings, audit.game.stakes[0].offence]).toEqual([[], 0, null]);
    expect(audit.notChecked.join(' ')).toContain('proofs of claims showed');
    await node.stop();
    expect([...holders(node.dataDir), ...holders(exported)]).toEqual([]);
  });
});

describe('three members, in order', () => {
  let [cluster, batch] = [];
  beforeAll(async () => {
    cluster = await Cluster.start(3, { ...QUICK, 'scrub-interval': '1000d' });
    batch = await cluster.nodes[0].buyBatch(22, AMOUNT);
    await cluster.nodes[0].upload(batch, seededBytes(400_000, 'first'));
    for (const node of cluster.nodes) await stake(node);
  });

  test('play twenty rounds under uploads, expiries and erasures, and nobody is frozen', async () => {
    const [first] = cluster.nodes;
    const proved = new Set();
    for (let count = 0; proved.size < 20; count++) {
      const node = cluster.nodes[count % 3];
      // This batch lasts three seconds.
      const paying = count % 5 === 0 ? await node.buyBatch(20, 24_000n * 600n) : batch;
      const reference = await node.upload(paying, seededBytes(100_000, `upload ${count}`));
      if (count % 20 === 11)
        expect((await node.skep('erase', reference, '--reason', 'asked', '--yes')).code).toBe(0);
      const { stakes } = (await first.status()).game;
      if (
        stakes.every(
          ({ lastProvedRound }) => lastProvedRound && lastProvedRound === stakes[0].lastProvedRound,
        )
      )
        proved.add(stakes[0].lastProvedRound);
    }
    const states = await Promise.all(cluster.nodes.map((node) => node.json('/redistributionstate')));
    expect(states.map(({ lastFrozenRound }) => lastFrozenRound)).toEqual([0, 0, 0]);
    expect(states.filter(({ reward }) => reward !== '0').length).toBeGreaterThan(1);
    expect(String((await first.succeed('/metrics')).body)).toMatch(
      /skep_storage_proved_timestamp_seconds\{member="\w+"\} [1-9]/,
    );
    expect((await first.skep('status')).stdout).toContain('last proved its storage at');
    const audit = await first.audit();
    expect([audit.findings, audit.supply.total, audit.game.claims >= 20]).toEqual([
      [],
      String(10n ** 27n),
      true,
    ]);
  }, 300_000);

  /** The node runs on, and finds out only when it reads. */
  function wipe({ dataDir }) {
    for (const path of filesUnder(join(dataDir, 'chunks')).filter((name) => name.endsWith('.slots'))) {
      const file = openSync(path, 'r+');
      writeSync(file, Buffer.alloc(statSync(path).size, 1));
      closeSync(file);
    }
  }

  test('one that has lost its chunks and is repairing them is not frozen', async () => {
    const node = cluster.nodes[1];
    wipe(node);
    const { round } = (await node.status()).game;
    await until(async () => (await stakeOf(node)).lastProvedRound > round + 2);
    expect((await node.json('/redistributionstate')).lastFrozenRound).toBe(0);
  });

  test('one whose repair is held off is frozen in the first round that it plays, and the audit names it', async () => {
    const [first, , loser] = cluster.nodes;
    // Only a node whose disk has no room keeps no repair.
    await loser.stop();
    wipe(loser);
    await loser.start({ 'min-free-disk': '1000TiB' });
    const { lastProvedRound } = await stakeOf(loser);
    await until(async () => (await stakeOf(loser)).offence === 'lost_chunks');
    await expect
      .poll(() => loser.child.stdout + loser.child.stderr)
      .toContain("This member's stake was frozen");
    // Rounds now wait for it, which leaves the machine to the audit.
    await loser.stop();
    const since = (await effectsOf(first)).filter(({ round }) => round > lastProvedRound);
    const roundOf = (type, field) =>
      since.find(
        (effect) =>
          effect.type === type && effect.offence !== 'withheld' && effect[field].includes(loser.overlay),
      ).round;
    const claimed = since.filter(
      ({ type, round }) => type === 'StorageProved' && round >= roundOf('NeighbourhoodDrawn', 'selected'),
    );
    expect(roundOf('StakesFrozen', 'overlays')).toBe(claimed[0].round);
    const { ok, findings } = await first.audit();
    expect([
      ok,
      findings.map(({ problem }) => problem).filter((problem) => problem.includes('frozen')),
    ]).toEqual([false, [expect.stringContaining(loser.overlay)]]);
    expect(await checkOf(first)).toMatchObject({
      verdict: 'problem',
      detail: expect.stringContaining('could not repair'),
    });
  }, 300_000);
});
