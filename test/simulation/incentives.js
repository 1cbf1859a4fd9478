import assert from 'node:assert/strict';
import { storeChunks } from '../../dist/actors/validator/chunk-commands.js';
import { gameEndpoints, swapEndpoints } from '../../dist/actors/validator/incentives/endpoints.js';
import { Player } from '../../dist/actors/validator/incentives/player.js';
import { Swap } from '../../dist/actors/validator/incentives/swap.js';
import { word } from '../../dist/base/bytes.js';
import { roundOf } from '../../dist/cluster/game.js';
import { proposeAs } from '../../dist/cluster/proposals.js';
import { CONTRACTS, TOKEN_SLOTS } from '../../dist/formats/ethereum/contracts.js';
import { chequebookOf } from '../../dist/formats/swarm/incentives/cheque.js';
import { NO_UPLOAD, signPostage } from '../../dist/formats/swarm/stamp.js';
import { coverOf } from '../../dist/rules/ledger/incentives/chequebooks.js';
import { phaseMsOf, ROUND_BLOCKS, stakesOf } from '../../dist/rules/ledger/incentives/records.js';
import { EXCHANGE_RATE, payoutOf } from '../../dist/rules/localstore/settlements.js';
import { gameChunks } from './contents.js';
import { Witness } from './invariants.js';
import { BLOCK_MS, founded, PRICE, World } from './world.js';

// Two staked members play rounds and settle debts with their real steps, and crash within and between them.

const STEPS = 80;
const TOKEN = 10n ** 18n;
const ROUND_MS = ROUND_BLOCKS * BLOCK_MS;

const otherThan = (member) => member.world.members.find((other) => other !== member);

/** The player and the SWAP of one process. Whatever they keep in memory goes with it. */
function actorsOf(member) {
  const { services } = member;
  if (services.player) return services;
  const { ledger, localstore, messenger, handlers } = services;
  const peers = {
    ...services.peers,
    others: ledger.roster.current.filter(({ overlay }) => !overlay.equals(localstore.overlay)),
    signFor: () => ({ sender: localstore.overlay, proof: Buffer.alloc(65) }),
    senderOf: ({ sender }) => ledger.roster.find(sender),
  };
  async function search(addresses) {
    const reads = await otherThan(member).services?.chunks.read(addresses, { touch: false });
    return addresses.map((_, index) => ({ chunk: typeof reads?.[index] === 'object' ? reads[index] : null }));
  }
  const deps = {
    ...services,
    peers,
    retriever: { search },
    swap: { initialDeposit: TOKEN },
    stopping: new AbortController().signal,
    now: messenger.bus.clock.now,
  };
  const [player, swap] = [new Player(deps), new Swap(deps)];
  for (const [endpoint, handle] of [
    ...gameEndpoints(deps, player, () => {}),
    ...swapEndpoints(messenger, swap, () => {}),
  ])
    handlers.set(endpoint, handle);
  return Object.assign(services, { player, swap, peer: peers.others[0].overlay });
}

async function play(world, { ledger, ledgerRunner, player }) {
  await ledgerRunner.sync();
  if ((await roundOf(ledger))?.outcome === null) return player.takeStep();
  world.time += ROUND_MS;
  await player.openRound();
}

async function download({ random }, { nodeRunner, localstore, peer }, member) {
  const [price, server] = [random.below(60_000_000), otherThan(member)];
  const tally = { type: 'PeerAccounted', earned: 0, spent: 0, faults: 0 };
  if (!server.services) return;
  await server.during(() =>
    server.services.nodeRunner.submit(() => ({ ...tally, peer: localstore.overlay, earned: price })),
  );
  await nodeRunner.submit(() => ({ ...tally, peer, spent: price }));
}

async function settle(world, { ledgerRunner, swap }) {
  world.time += BLOCK_MS;
  await ledgerRunner.sync();
  await swap.settleDebts();
}

async function endPhase(world, { ledger, ledgerRunner, player }) {
  world.time += phaseMsOf(ledger.cluster) + 1;
  await ledgerRunner.sync();
  await player.endPhase();
}

const ACTIONS = [
  ...Array(7).fill(play),
  download,
  settle,
  settle,
  (_, { swap, peer }) => swap.cashOut(peer),
  (_, { swap }) => swap.withdraw(1000n),
  async (world, _, member) => world.count('crash between steps') && member.crash(),
  async ({ streams }) => streams.forEach((stream) => void stream.deliverLate()),
];

/** Requests that are held up go on at random, and a late one may outlast its action. */
async function perform(member, action) {
  const { world } = member;
  let isDone = false;
  const work = member.services
    ? member.during(() => action(world, actorsOf(member), member))
    : member.start();
  world.inBackground(
    work.finally(() => {
      if (member.services) actorsOf(member);
      isDone = true;
    }),
  );
  while (!isDone) {
    await new Promise(setImmediate);
    for (const resume of world.heldUp.splice(0)) world.random.below(2) ? resume() : world.heldUp.push(resume);
  }
  await new Promise(setImmediate);
  if (world.failures.length > 0) throw world.failures[0];
}

/** The second member lacks two of the chunks, as if their upload had not reached it. */
async function prepare(world) {
  const { members, wallet } = world;
  await members[0].start();
  const send = (command) =>
    members[0].services.ledgerRunner.submit((draft) => proposeAs(wallet, draft, command));
  await send({ type: 'Upgrade', rulesVersion: 2 });
  const terms = { owner: wallet.address, salt: word(0), depth: 20, immutable: true, label: '' };
  const { batchId } = (await send({ type: 'CreateBatch', ...terms, amountPerChunk: PRICE * 10n ** 6n }))
    .effects[1];
  for (const { overlay } of members[0].services.ledger.roster.all)
    await send({ type: 'DepositStake', overlay, amount: TOKEN });
  await members[1].start();
  let slots;
  await members[0].services.stamps.runner.submit(async (draft) => {
    const allocation = await draft.allocate(
      batchId,
      gameChunks.map(({ address }) => address),
    );
    ({ slots } = allocation);
    return allocation.event;
  });
  for (const [number, member] of members.entries()) {
    const services = actorsOf(member);
    const postage = signPostage(
      { form: 'run', batchId, uploadId: NO_UPLOAD, slots: slots.slice(2 * number) },
      wallet,
    );
    await services.chunks.stage(gameChunks.slice(2 * number), (ticket) =>
      storeChunks(services, { ticket, postage, deferred: false }),
    );
  }
}

/** Ends the faults, finishes the open round, and lets any freeze run out. */
async function recover(world) {
  const byAll = async (action) => {
    for (const member of world.members) await perform(member, action);
  };
  const catchUp = (_, { logs }) => Promise.all(logs.runners.map((runner) => runner.sync()));
  const finish = async (_, { ledgerRunner, player }) => {
    await ledgerRunner.sync();
    await player.takeStep();
  };
  world.hasFaults = false;
  for (const stream of world.streams.values()) stream.deliverLate();
  for (const resume of world.heldUp.splice(0)) resume();
  for (const action of [catchUp, catchUp, ...Array(6).fill(finish), settle, settle, catchUp])
    await byAll(action);
  await byAll((_, { swap, peer }) => swap.cashOut(peer));
  world.time += 10 * ROUND_MS;
  await byAll(catchUp);
  await perform(world.members[0], play);
  for (const action of [...Array(6).fill(finish), catchUp]) await byAll(action);
}

async function checkTokens({ members, wallet, tenants }, ledger) {
  const accounts = [wallet, ...tenants].map(({ address }) => address);
  const chequebooks = members.map(({ nodeKey }) => chequebookOf(nodeKey.address));
  let held = 0n;
  for (const holder of [...accounts, ...chequebooks, CONTRACTS.postage, CONTRACTS.staking])
    held += await ledger.read('token', TOKEN_SLOTS.balance(holder));
  assert.equal(held, await ledger.read('token', TOKEN_SLOTS.totalSupply), 'The supply is conserved');
  assert.equal(
    await ledger.read('token', TOKEN_SLOTS.balance(CONTRACTS.staking)),
    2n * TOKEN,
    'No stake is lost',
  );
}

async function checkSettled(world, ledger) {
  const { number, outcome } = await roundOf(ledger);
  const proved = (await stakesOf(ledger)).map(({ lastProvedRound }) => lastProvedRound);
  assert.deepEqual([outcome, ...proved], ['claimed', number, number], 'The game goes on after the faults');
  for (const debtor of world.members) {
    const creditor = otherThan(debtor);
    const [owing, owed] = await Promise.all(
      [debtor, creditor].map(({ services }) => services.localstore.booksOf(services.peer)),
    );
    const { paidOut } = await coverOf(ledger, debtor.nodeKey.address, creditor.nodeKey.address);
    assert.deepEqual(
      [payoutOf(owed.received), paidOut],
      [payoutOf(owing.sent), payoutOf(owing.sent)],
      'Every cheque arrives, and is paid once',
    );
    assert(Number(paidOut / EXCHANGE_RATE) <= owing.spent, 'Nobody pays for more than it has fetched');
    if (paidOut > 0n) world.count('chequebook that paid');
  }
}

/** In runs with an odd seed, members also end phases that the other has missed. Resolves with what happened how often. */
export async function simulateIncentives(seed) {
  const world = new World(seed, founded);
  const witness = await Witness.of(world);
  const noteOthers = witness.note.bind(witness);
  witness.note = (event, header) => {
    for (const { type, outcome, offence } of event.effects ?? []) {
      if (type === 'RoundClosed') world.count(`round ${outcome}`);
      if (type !== 'StakesFrozen') continue;
      assert(
        seed % 2 === 1 && offence === 'withheld',
        'An honest member is frozen only for a reveal that it missed',
      );
      world.count('missed reveal');
    }
    if (event.type === 'ChequeIssued' || event.type === 'AllowanceGiven') world.count(event.type);
    return noteOthers(event, header);
  };
  const actions = seed % 2 === 1 ? [...ACTIONS, endPhase] : ACTIONS;
  try {
    await prepare(world);
    world.hasFaults = true;
    for (let step = 0; step < STEPS; step++) {
      await perform(world.random.of(world.members), world.random.of(actions));
      await witness.check();
      await checkTokens(world, witness.ledger);
    }
    await recover(world);
    await witness.check();
    witness.checkRows();
    await checkTokens(world, witness.ledger);
    await checkSettled(world, witness.ledger);
  } catch (cause) {
    throw new Error(
      `Seed ${seed} of the incentives fails: ${cause.message}\nRun it again with: npm run simulate -- 1 ${seed}`,
      { cause },
    );
  }
  return world.counts;
}

export async function simulateManyIncentives(runs, firstSeed) {
  const totals = {};
  for (let seed = firstSeed; seed < firstSeed + runs; seed++)
    for (const [name, count] of Object.entries(await simulateIncentives(seed)))
      totals[name] = (totals[name] ?? 0) + count;
  return totals;
}
