import assert from 'node:assert/strict';
import { generateIdentity, KEY_TYPES, SkepClient, signMessage } from '../../dist/client/index.js';
import { signCommand, signedCommand } from '../../dist/events/commands.js';
import { SigningKey } from '../../dist/formats/keys/identity.js';
import { digestOf, hex0x, seededBytes, unhex } from '../support/data.js';

// Each has `once`, which does a little work through a node, and `verify`, for when the faults are over.

const SIZES = [1, 100, 4096, 9000, 20_000, 150_000, 2000, 50, 600_000, 300];
const LARGE_EVERY = 150;
const TIMEOUT_MS = 40_000;
/** What a node may answer while it or others are in trouble. */
const EXCUSES = [429, 503, 507];

/** Null if the node is out of reach or says so. Any other failure is a finding. */
async function attempt(node, path, options, alsoExcused = []) {
  const response = await node
    .call(path, { ...options, signal: AbortSignal.timeout(TIMEOUT_MS) })
    .catch(() => null);
  if (!response || EXCUSES.includes(response.status)) return null;
  assert(
    response.status < 300 || alsoExcused.includes(response.json?.reason),
    `${path} answered ${response.status}: ${response.body}`,
  );
  return response;
}

export async function files(first, random) {
  const headers = { 'swarm-postage-batch-id': await first.buyBatch(24) };
  const acknowledged = [];
  let attempts = 0;
  return {
    acknowledged,
    async once(node) {
      const number = ++attempts;
      const body = seededBytes(number % LARGE_EVERY === 0 ? 20_000_000 : random.of(SIZES), `chaos ${number}`);
      const response = await attempt(node, '/bytes', { method: 'POST', headers, body });
      if (response) acknowledged.push({ reference: response.json.reference, digest: digestOf(body) });
      if (acknowledged.length === 0) return;
      const { reference, digest } = random.of(acknowledged);
      const read = await attempt(node, `/bytes/${reference}`);
      if (read) assert.equal(digestOf(read.body), digest, `${reference} came back with other bytes`);
    },
    async verify(nodes) {
      for (const node of nodes)
        for (const { reference, digest } of acknowledged)
          assert.equal(
            digestOf(await node.download(reference, { 'swarm-cache': 'false' })),
            digest,
            reference,
          );
    },
  };
}

/** One publisher's chain, whose next message is sent until it is acknowledged. */
export async function messages(first, number) {
  const { streams } = new SkepClient({ url: first.api });
  const [identity, { genesis }] = [generateIdentity(KEY_TYPES[number]), await first.status()];
  const streamId = await streams.create(`chaos-${number}`);
  await streams.grant(streamId, 'publish', identity.userId);
  const acknowledged = [];
  const refOf = (timestamp) => ({ timestamp, sequenceNumber: 0 });
  let next = null;
  return {
    acknowledged,
    async once(node) {
      const count = acknowledged.length;
      next ??= signMessage(identity, genesis, {
        streamId,
        ...refOf(count),
        prevMsgRef: count ? refOf(count - 1) : null,
        msgChainId: 'chaos',
        content: Buffer.from(String(count)),
      });
      const response = await attempt(node, '/skep/messages', {
        method: 'POST',
        body: JSON.stringify([next]),
      });
      if (!response) return;
      assert.equal(response.json[0].position, count, `A message got ${response.body}`);
      acknowledged.push(count);
      next = null;
    },
    async verify(nodes) {
      for (const { api } of nodes) {
        const received = [];
        const signal = AbortSignal.timeout(120_000);
        for await (const { data } of await new SkepClient({ url: api, genesis, signal }).streams.subscribe(
          streamId,
          { from: 0 },
        ))
          if (received.push(data) === acknowledged.length) break;
        assert.deepEqual(received, acknowledged);
      }
    },
  };
}

/** One tenant's transfers of one unit each. The n-th is sent until it is known to have been applied. */
export async function transfers(first) {
  const [key, payee] = [new SigningKey(SigningKey.randomSecret()), seededBytes(20, 'payee')];
  const { genesis } = await first.status();
  await new SkepClient({ url: first.api }).token.transfer(hex0x(key.address), 10n ** 9n);
  const acknowledged = [];
  let nonce = 0;
  return {
    acknowledged,
    async once(node) {
      const signed = signCommand(
        unhex(genesis),
        nonce,
        { type: 'Transfer', token: 'token', to: payee, amount: 1n },
        key,
      );
      const response = await attempt(
        node,
        '/skep/commands',
        { method: 'POST', body: JSON.stringify(signedCommand.toJson(signed)) },
        ['nonce_too_low'],
      );
      if (response) nonce++;
      if (response?.json.txHash) acknowledged.push(response.json.txHash);
    },
    async verify(nodes) {
      // The last one may have been applied without an answer.
      for (const sent = nonce; nonce === sent; ) await this.once(nodes[0]);
      for (const node of nodes) {
        assert.equal(
          await new SkepClient({ url: node.api, genesis }).token.balanceOf(hex0x(payee)),
          BigInt(nonce),
        );
        for (const hash of acknowledged) await node.succeed(`/transactions/${hash}`);
      }
    },
  };
}
