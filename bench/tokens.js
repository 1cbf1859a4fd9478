import { randomInt } from 'node:crypto';
import { slices } from '../dist/base/collections.js';
import { SigningKey } from '../dist/formats/keys/identity.js';
import { fileWith } from '../harness/cluster.js';
import { NodeProcess } from '../harness/node.js';
import { realToken, signTokenCall, tokenCall } from '../harness/token.js';
import { median, result, seconds } from './measure.js';

const ACCOUNTS = 1000;
const TRANSFERS_EACH = 4;
const CLIENTS = 10;
const ROUNDS = 5;

/** Signed transfers over JSON-RPC, each durable, beside the same calls on the bytecode in memory. */
export async function tokens() {
  const keys = Array.from({ length: ACCOUNTS }, () => new SigningKey(SigningKey.randomSecret()));
  const genesis = JSON.stringify({
    balances: Object.fromEntries(keys.map(({ address }) => [address.toString('hex'), '1000'])),
  });
  const node = await NodeProcess.start({ hasher: 'native', 'genesis-file': fileWith(genesis) });
  const { result: chainId } = await node.rpc('eth_chainId');
  const { call } = await realToken({
    admin: keys[0].address,
    balances: keys.map(({ address }) => [address, 10n ** 21n]),
  });

  const rounds = [];
  // The first round warms both up, and is not counted.
  for (let round = 0; round <= ROUNDS; round++) {
    // Each client has its own senders, and sends one transfer from each in every batch.
    const clients = [...slices(keys, ACCOUNTS / CLIENTS)].map((senders) =>
      Array.from({ length: TRANSFERS_EACH }, (_, turn) =>
        senders.map((key) => {
          const data = tokenCall('transfer', keys[randomInt(ACCOUNTS)].address, randomInt(1, 1e9));
          return {
            sender: key.address,
            data,
            raw: signTokenCall(key, chainId, round * TRANSFERS_EACH + turn, data),
          };
        }),
      ),
    );
    const send = async (batches) => {
      for (const batch of batches) {
        const body = JSON.stringify(
          batch.map(({ raw }, id) => ({
            jsonrpc: '2.0',
            id,
            method: 'eth_sendRawTransaction',
            params: [raw],
          })),
        );
        const failed = (await node.json('/rpc', { method: 'POST', body })).find(({ error }) => error);
        if (failed) throw new Error(failed.error.message);
      }
    };
    const runOnEvm = async () => {
      for (const { sender, data } of clients.flat(2)) {
        if ((await call(sender, data)).exceptionError) throw new Error('A transfer failed on the EVM.');
      }
    };
    rounds.push({ ours: await seconds(() => Promise.all(clients.map(send))), evm: await seconds(runOnEvm) });
  }
  const [ours, evm] = ['ours', 'evm'].map(
    (name) => (ACCOUNTS * TRANSFERS_EACH) / median(rounds.slice(1).map((each) => each[name])),
  );
  return [
    result(
      'Durable token transfers',
      `${ours.toFixed(0)} a second`,
      `EVM in memory, ${evm.toFixed(0)} a second`,
      { ratio: ours / evm, atLeast: 1 },
    ),
  ];
}
