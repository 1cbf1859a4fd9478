import { Bee, BZZ } from '@ethersphere/bee-js';
import { beforeAll, expect, test } from 'vitest';
import { Cluster } from '../../harness/cluster.js';
import { NodeProcess } from '../../harness/node.js';
import { until } from '../../harness/processes.js';
import { digestOf, seededBytes } from '../support/data.js';
import { beeOpenApi } from '../support/openapi.js';

// These tests share two members that hold one copy of each chunk between them, and run in order.

const DEPOSIT = 10n ** 19n;
const WAIT = { timeout: 60_000 };
let [cluster, reader, server, batch] = [];
const tokensIn = async (node) => (await new Bee(node.api).getChequebookBalance()).totalBalance.toPLURBigInt();
const balancesOf = () =>
  Promise.all([reader.json(`/balances/${server.overlay}`), server.json(`/balances/${reader.overlay}`)]).then(
    (both) => both.map(({ balance }) => Number(balance)),
  );

async function download(seed) {
  const content = seededBytes(3_000_000, seed);
  const reference = await server.upload(batch, content);
  await cluster.settled();
  expect(digestOf(await reader.download(reference))).toBe(digestOf(content));
}

beforeAll(async () => {
  cluster = await Cluster.start(2, { replicas: 1, 'swap-enable': true });
  [reader, server] = cluster.nodes;
  batch = await server.buyBatch();
  for (const node of cluster.nodes) await until(async () => (await tokensIn(node)) === DEPOSIT);
});

test('a download is settled by allowance and cheque, and bee-js cashes the cheque once', async () => {
  const [paying, paid] = [new Bee(reader.api), new Bee(server.api)];
  await download('first');
  await expect.poll(async () => (await paid.getLastCheques()).lastcheques.length, WAIT).toBe(1);
  await expect.poll(balancesOf, WAIT).toEqual([0, 0]);
  const { lastsent } = await paying.getLastChequesForPeer(server.overlay);
  const payout = lastsent.payout.toPLURBigInt();
  expect(String(lastsent.chequebook)).toBe(String((await paying.getChequebookAddress()).chequebookAddress));
  expect(
    [
      (await paid.getSettlements(reader.overlay)).received,
      (await paying.getAllSettlements()).totalSent,
      (await paid.getLastCashoutAction(reader.overlay)).uncashedAmount,
      (await paying.getChequebookBalance()).availableBalance,
    ].map((amount) => amount.toPLURBigInt()),
  ).toEqual([payout, payout, payout, DEPOSIT - payout]);
  const allowance = (await server.json('/timesettlements')).totalReceived;
  expect(Number(allowance)).toBeGreaterThan(0);
  expect((await reader.json('/timesettlements')).totalSent).toBe(allowance);
  expect((await reader.call(`/chequebook/withdraw?amount=${DEPOSIT}`, { method: 'POST' })).json.reason).toBe(
    'out_of_funds',
  );

  const hash = await paid.cashoutLastCheque(reader.overlay);
  const action = await paid.getLastCashoutAction(reader.overlay);
  expect([
    action.transactionHash,
    action.result.lastPayout.toPLURBigInt(),
    action.uncashedAmount.toPLURBigInt(),
  ]).toEqual([`0x${hash}`, payout, 0n]);
  expect((await server.call(`/chequebook/cashout/${reader.overlay}`, { method: 'POST' })).json.reason).toBe(
    'cheque_replayed',
  );
  expect([await tokensIn(reader), await tokensIn(server)]).toEqual([DEPOSIT - payout, DEPOSIT + payout]);
});

test('an empty chequebook stops no read, and a deposit pays the debt', async () => {
  const bee = new Bee(reader.api);
  const wallet = async () => (await bee.getWalletBalance()).bzzBalance.toPLURBigInt();
  const [before, held] = [await wallet(), await tokensIn(reader)];
  await bee.withdrawBZZFromChequebook(BZZ.fromPLUR(held));
  expect([await wallet(), await tokensIn(reader)]).toEqual([before + held, 0n]);
  const sent = async () => BigInt((await reader.json('/settlements')).totalSent);
  const sentBefore = await sent();
  await download('second');
  await expect.poll(async () => (await balancesOf())[0], WAIT).toBeLessThan(-50_000_000);
  await download('third');
  expect(await sent()).toBe(sentBefore);
  await bee.depositBZZToChequebook(BZZ.fromPLUR(DEPOSIT));
  await expect.poll(sent, WAIT).toBeGreaterThan(sentBefore);
  await expect.poll(balancesOf, WAIT).toEqual([0, 0]);
  await bee.withdrawBZZToExternalWallet(BZZ.fromPLUR(5n), '11'.repeat(20));
  expect(await wallet()).toBe(before + held - DEPOSIT - 5n);
});

test('bad requests are refused by name', async () => {
  const reasonOf = async (path) => (await reader.call(path, { method: 'POST' })).json.reason;
  expect([
    await reasonOf('/chequebook/deposit?amount=-1'),
    await reasonOf(`/chequebook/deposit?amount=${10n ** 40n}`),
    await reasonOf(`/chequebook/cashout/${'00'.repeat(32)}`),
    await reasonOf(`/chequebook/cashout/${server.overlay}`),
    await reasonOf(`/wallet/withdraw/nativetoken?amount=1&address=${'11'.repeat(20)}`),
  ]).toEqual([
    expect.stringMatching(/invalid_amount|malformed/),
    'out_of_funds',
    'not_found',
    'not_found',
    'malformed',
  ]);
});

test.runIf(beeOpenApi())("the answers fit Bee's description", async () => {
  const openApi = beeOpenApi();
  const problems = [];
  for (const path of ['/chequebook/cashout/{peer}', '/settlements', '/timesettlements', '/accounting'])
    problems.push(
      ...openApi.problemsOf('GET', path, await server.succeed(path.replace('{peer}', reader.overlay))),
    );
  expect(problems).toEqual([]);
});

test('a restart opens no second chequebook, and the audit counts both', async () => {
  const chequebooks = (await tokensIn(reader)) + (await tokensIn(server));
  await reader.kill();
  await reader.start();
  await download('fourth');
  await expect.poll(balancesOf, WAIT).toEqual([0, 0]);
  expect(await server.audit()).toMatchObject({
    findings: [],
    supply: { total: String(10n ** 27n), chequebooks: String(chequebooks) },
  });
});

test("the admin reclaims a former member's chequebook, once, and not a member's", async () => {
  const reclaim = () => server.skep('chequebook', 'reclaim', reader.overlay.slice(0, 8));
  const wallet = async () => BigInt((await server.json('/wallet')).bzzBalance);
  expect(await reclaim()).toMatchObject({ code: 1, stderr: expect.stringContaining('still a member') });
  const held = await tokensIn(reader);
  expect((await server.skep('member', 'drain', reader.overlay)).code).toBe(0);
  await until(async () => (await server.status()).members.length === 1);
  expect((await server.skep('chequebook', 'list', '--json')).json.chequebooks).toContainEqual(
    expect.objectContaining({ overlay: reader.overlay, balance: String(held), isMember: false }),
  );
  const before = await wallet();
  expect((await reclaim()).code).toBe(0);
  expect(await wallet()).toBe(before + held);
  expect(await reclaim()).toMatchObject({ code: 1, stderr: expect.stringContaining('is empty') });
});

test('a wallet that cannot pay the first deposit is named with the option', async () => {
  const node = await NodeProcess.start({ 'swap-enable': true, 'swap-initial-deposit': '99999999999' });
  await expect
    .poll(() => node.child.stdout + node.child.stderr, WAIT)
    .toContain('Lower --swap-initial-deposit');
});
