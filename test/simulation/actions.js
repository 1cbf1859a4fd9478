import { evictChunks, storeChunks } from '../../dist/actors/validator/chunk-commands.js';
import { MessageIntake } from '../../dist/actors/validator/messages/intake.js';
import { hex0x, word } from '../../dist/base/bytes.js';
import { collect } from '../../dist/base/collections.js';
import { proposeAs } from '../../dist/cluster/proposals.js';
import { signCommand } from '../../dist/events/commands.js';
import { ethereumMessageDigest } from '../../dist/formats/keys/identity.js';
import { payloadOf } from '../../dist/formats/streams/message.js';
import { distinctByAddress } from '../../dist/formats/swarm/chunk.js';
import { NO_UPLOAD, signPostage } from '../../dist/formats/swarm/stamp.js';
import { BLOCK_MS, PRICE } from './world.js';

// Each takes the world and the parts of one running member. A refusal is an answer like any other.

async function sendCommand(world, { ledgerRunner }, signed) {
  world.acknowledged.commands.push(await ledgerRunner.submit((draft) => draft.decide(signed)));
}

async function sendMessage(world, services, message) {
  const bus = { notify() {}, subject() {} };
  const intake = new MessageIntake({ ...services, messenger: { bus } });
  const [{ position }] = await intake.accept('messages-0', [message]);
  if (position !== null) world.acknowledged.messages.push({ position, signature: message.signature });
}

async function upload(world, services) {
  const { random, chunkPool } = world;
  const batch = random.of(
    [...(await collect(services.ledger.batches())).filter(({ expired }) => !expired), null].slice(0, 2),
  );
  if (!batch) return buyBatch(world, services);
  const chunks = distinctByAddress(Array.from({ length: 1 + random.below(3) }, () => random.of(chunkPool)));
  let slots;
  await services.stamps.runner.submit(async (draft) => {
    const allocation = await draft.allocate(
      batch.id,
      chunks.map(({ address }) => address),
    );
    ({ slots } = allocation);
    return allocation.event;
  });
  world.acknowledged.slots.push(...slots.map((slot) => ({ ...slot, batch })));
  const postage = signPostage({ form: 'run', batchId: batch.id, uploadId: NO_UPLOAD, slots }, world.wallet);
  await services.chunks.stage(chunks, (ticket) =>
    storeChunks(services, { ticket, postage, deferred: false }),
  );
  if (batch.immutable)
    world.acknowledged.stampRefs.push({ overlay: services.localstore.overlay, batchId: batch.id, chunks });
}

function buyBatch({ random, wallet }, { ledgerRunner }) {
  const command = {
    type: 'CreateBatch',
    owner: wallet.address,
    salt: word(random.below(2 ** 40)),
    amountPerChunk: PRICE * BigInt(5 + random.below(15)),
    depth: 17 + random.below(2),
    immutable: random.below(4) > 0,
    label: '',
  };
  return ledgerRunner.submit((draft) => proposeAs(wallet, draft, command));
}

async function transfer(world, services) {
  const [from, to] = world.random.below(2) ? world.tenants : world.tenants.toReversed();
  const nonce = Number((await services.ledger.stateAt(services.ledger).account(from.address)).nonce);
  const command = {
    type: 'Transfer',
    token: 'token',
    to: to.address,
    amount: BigInt(1 + world.random.below(25)),
  };
  world.sent.commands.push(signCommand(services.ledger.genesis, nonce, command, from));
  await sendCommand(world, services, world.sent.commands.at(-1));
}

async function publish(world, services) {
  const { wallet, sent } = world;
  const unsigned = {
    streamId: `${hex0x(wallet.address)}/readings`,
    partition: 0,
    timestamp: sent.messages.length,
    sequenceNumber: 0,
    publisherId: wallet.address,
    msgChainId: 'chain',
    prevMsgRef: null,
    contentType: 'binary',
    content: word(sent.messages.length),
    keyType: 'ECDSA_SECP256K1_EVM',
    scheme: 'skep',
  };
  sent.messages.push({
    ...unsigned,
    signature: wallet.sign(ethereumMessageDigest(payloadOf(services.ledger.genesis, unsigned))),
  });
  await sendMessage(world, services, sent.messages.at(-1));
}

async function repeat(world, services) {
  const { random, sent } = world;
  if (sent.commands.length > 0 && random.below(2))
    await sendCommand(world, services, random.of(sent.commands));
  else if (sent.messages.length > 0) await sendMessage(world, services, random.of(sent.messages));
}

/** As a careless collector would, it also tries on what is still paid for. The rules must refuse that. */
async function collectGarbage(world, services) {
  const { ledger, ledgerRunner, localstore, nodeRunner } = services;
  const tries = (await collect(ledger.batches()))
    .filter(({ expired }) => !expired)
    .map(({ id }) => ledgerRunner.submit(() => ({ type: 'BatchExpired', batchId: id })));
  await Promise.allSettled(tries);
  const pages = await localstore.stampRefPages(Buffer.alloc(0), 8);
  await Promise.allSettled([
    ...pages.map((page) => nodeRunner.submit(() => ({ type: 'HoldsReleased', ...page }))),
    nodeRunner.submit(() => ({
      type: 'ChunksEvicted',
      addresses: [world.random.of(world.chunkPool).address],
    })),
  ]);
  if (await evictChunks(services, { candidates: await localstore.leastRecentlyUsed(2) }, () => false))
    world.count('eviction');
}

function passTime(world) {
  world.time += BLOCK_MS * world.random.below(10);
  world.random.of(world.members).skewMs = BLOCK_MS * (world.random.below(9) - 4);
}

function deliverLate({ streams }) {
  for (const stream of streams.values()) stream.deliverLate();
}

export const ACTIONS = [
  upload,
  upload,
  upload,
  upload,
  transfer,
  publish,
  repeat,
  collectGarbage,
  collectGarbage,
  passTime,
  passTime,
  deliverLate,
];
