import { word } from '../../src/base/bytes.ts';
import { CONTRACTS, TOKEN_SLOTS, ZERO_ADDRESS } from '../../src/formats/ethereum/contracts.ts';
import { EMPTY_ROOT } from '../../src/formats/ethereum/trie.ts';
import { SigningKey } from '../../src/formats/keys/identity.ts';
import { StateTrie } from '../../src/projections/ledger/state-trie.ts';
import { World } from '../../src/projections/ledger/world.ts';
import { hex, seededBytes } from './data.js';

// The ledger's real rules and state trie in memory, with no log and no server.

export const TOKEN = 10n ** 18n;
export const keyNamed = (name) => new SigningKey(seededBytes(32, name));
export const wallet = keyNamed('wallet');

/** `send` resolves with a command's effects, or with the reason of its refusal. */
export async function ledgerWorld({ memberCount = 3, replicas = 3, rulesVersion = 2 } = {}) {
  const stored = new Map();
  const nodes = { get: async (hash) => stored.get(hash), put: (hash, node) => stored.set(hash, node) };
  const cluster = {
    genesis: seededBytes(32, 'genesis'),
    foundedAt: 0,
    wallet: wallet.address,
    admin: wallet.address,
    replicas,
    stampShards: 1,
    messageShards: 1,
    blockTimeMs: 1000,
    minimumValidityBlocks: 1,
    price: 10n,
  };
  const entry = { index: 1, ledgerIndex: 1, time: 0, signer: wallet.address };
  const world = new World(new StateTrie(nodes, EMPTY_ROOT), cluster, entry, []);
  await world.createContracts();
  const minted = { token: 'token', from: ZERO_ADDRESS, to: wallet.address, amount: 1000n * TOKEN };
  await world.evolve({ type: 'Transferred', ...minted });

  async function send(sender, command) {
    const before = hex(await world.trie.root());
    try {
      const { effects, end } = await world.run(sender.address, command);
      await end(true);
      return effects;
    } catch (error) {
      if (!error.reason) throw error;
      if (hex(await world.trie.root()) !== before) throw new Error('A refused command changed the state');
      return error.reason;
    }
  }

  const keys = Array.from({ length: memberCount }, (_, number) => keyNamed(`member ${number}`));
  for (const { address: signer } of keys)
    await send(wallet, { type: 'Join', signer, overlayNonce: word(0), light: false, checkpointKey: word(0) });
  if (rulesVersion === 2) await send(wallet, { type: 'Upgrade', rulesVersion });
  const members = keys.map((key, number) => Object.assign(key, { overlay: world.members[number].overlay }));
  const balanceOf = (holder) => world.read('token', TOKEN_SLOTS.balance(CONTRACTS[holder] ?? holder));
  return { world, entry, members, send, balanceOf };
}
