import { word } from '../../dist/base/bytes.js';
import { isRefusal } from '../../dist/base/refusal.js';
import { proposeAs } from '../../dist/cluster/proposals.js';
import { SigningKey } from '../../dist/formats/keys/identity.js';
import { memberSignerOf } from '../../dist/formats/transparency/signed-note.js';
import { dice, seededBytes } from '../support/data.js';
import { chunkPool } from './contents.js';
import { Disk, Stream } from './devices.js';
import { Member } from './member.js';

export const BLOCK_MS = 1000;
export const PRICE = 24_000n;
export const TENANT_FUNDS = 20n;

const keyFrom = (name) => new SigningKey(seededBytes(32, name));
const [wallet, tenants, nodeKeys] = [
  keyFrom('wallet'),
  [0, 1].map((n) => keyFrom(`tenant ${n}`)),
  [0, 1].map((n) => keyFrom(`node ${n}`)),
];

/** A cluster's streams, disks and clock, and all that it has acknowledged. */
export class World {
  time = 1_700_000_000_000;
  /** How far the server's clock has jumped ahead of that. */
  jumpedMs = 0;
  hasFaults = false;
  hasVaults = false;
  /** Each lets a request or a reply go on. */
  heldUp = [];
  /** What was thrown in the background, and is no refusal. */
  failures = [];
  idCount = 0;
  streams = new Map();
  strays = [];
  counts = {};
  acknowledged = { commands: [], messages: [], stampRefs: [], slots: [], versions: [] };
  /** Whatever was sent may be sent again. */
  sent = { commands: [], messages: [] };

  constructor(seed, from) {
    Object.assign(this, { random: dice(`simulation ${seed}`), wallet, tenants, chunkPool });
    for (const [name, { messages }] of from?.streams ?? []) this.streams.set(name, new Stream(messages));
    const diskLike = (member) => new Disk(member?.disk.rows);
    this.members = nodeKeys.map((key, number) => new Member(this, key, diskLike(from?.members[number])));
    this.witnessDisk = diskLike(from?.members[0]);
  }

  /** For work that may outlast its step. */
  inBackground(work) {
    work.catch((error) => (isRefusal(error) ? this.noteRefusal(error) : this.failures.push(error)));
  }

  noteRefusal({ reason }) {
    if (['object_locked', 'quota_exceeded'].includes(reason)) this.count(reason);
  }

  /** Ids do not sort in the order in which they were made. Their last bytes are zero, as a vault's uploads need. */
  newId(length) {
    const id = Buffer.alloc(length);
    id.writeUInt32BE(++this.idCount, id.writeUInt32BE(this.random.below(2 ** 32)) + 4);
    return id;
  }

  count(name) {
    this.counts[name] = (this.counts[name] ?? 0) + 1;
    return true;
  }
}

/** Every run starts from a copy of this: two members, and one stream of messages. */
export const founded = new World('genesis');
const { ledgerRunner } = await founded.members[0].openLedger();
await ledgerRunner.submit(() => ({
  type: 'ClusterFounded',
  parameters: {
    name: 'simulated',
    wallet: wallet.address,
    admin: wallet.address,
    replicas: 2,
    stampShards: 1,
    messageShards: 1,
    blockTimeMs: BLOCK_MS,
    minimumValidityBlocks: 1,
    price: PRICE,
  },
  allocation: {
    balances: [
      { account: wallet.address, amount: 10n ** 27n },
      ...tenants.map(({ address }) => ({ account: address, amount: TENANT_FUNDS })),
    ],
    legacyBalances: [],
    minters: [],
    oracles: [],
  },
}));
for (const command of [
  ...nodeKeys.map((key) => ({
    type: 'Join',
    signer: key.address,
    overlayNonce: word(0),
    light: false,
    checkpointKey: memberSignerOf(key).key.publicKey,
  })),
  {
    type: 'CreateStream',
    name: 'readings',
    partitions: 1,
    signatures: 'skep',
    quantumResistant: false,
    description: '',
  },
])
  await ledgerRunner.submit((draft) => proposeAs(wallet, draft, command));
