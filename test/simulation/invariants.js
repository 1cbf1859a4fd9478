import assert from 'node:assert/strict';
import { isDeepStrictEqual } from 'node:util';
import { hex } from '../../dist/base/bytes.js';
import { TOKEN_SLOTS } from '../../dist/formats/ethereum/contracts.js';
import { Replayer } from '../../dist/log/replayer.js';
import { Ledger } from '../../dist/projections/ledger/ledger.js';
import { Localstore } from '../../dist/projections/localstore/localstore.js';
import { LOCAL_SPACES } from '../../dist/projections/localstore/rows.js';
import { MessageShard } from '../../dist/projections/messages/message-shard.js';
import { StampShard } from '../../dist/projections/stamps/stamp-shard.js';
import { VaultShard } from '../../dist/projections/vaults/vault-shard.js';
import { keyOf } from '../../dist/storage/keys.js';
import { Disk, storeOver } from './devices.js';
import { VaultWitness } from './vault-invariants.js';
import { BLOCK_MS, PRICE, TENANT_FUNDS } from './world.js';

const IMMORTAL = { isOver: () => false };

/** Follows every log as an auditor does, untouched by faults, and holds the members against what it sees. */
export class Witness {
  commands = new Set();
  messages = [];
  /** By log and size: the state root or the indexDigest that those entries come to. */
  digests = new Map();

  static async of(world) {
    const store = storeOver(world.witnessDisk, IMMORTAL);
    const ledger = await Ledger.open(store);
    const follow = async (disk, projection) => ({
      disk,
      replayer: await Replayer.open(storeOver(disk, IMMORTAL), projection, ledger),
    });
    const followers = [];
    const shards = [StampShard, MessageShard, VaultShard].map((Shard) => new Shard(store, ledger, 0));
    for (const projection of [ledger, ...shards]) followers.push(await follow(world.witnessDisk, projection));
    for (const { overlay } of ledger.roster.all) {
      const disk = new Disk();
      followers.push(await follow(disk, await Localstore.open(storeOver(disk, IMMORTAL), ledger, overlay)));
    }
    const witness = Object.assign(new Witness(), {
      world,
      ledger,
      followers,
      vaults: new VaultWitness(world),
    });
    for (const { replayer } of followers) witness.noteDigest(replayer);
    return witness;
  }

  async check() {
    await this.replay();
    await this.checkAcknowledged();
    if (this.world.hasVaults) await this.vaults.check();
    for (const member of this.world.members) if (member.services) await this.checkMember(member);
  }

  /** Once all have caught up, a member's rows are those of a replay from nothing. */
  checkRows() {
    for (const [number, { disk }] of this.world.members.entries()) {
      const replayed = new Map([...this.world.witnessDisk.rows, ...this.followers[4 + number].disk.rows]);
      const differing = [...new Set([...disk.rows.keys(), ...replayed.keys()])].filter(
        (name) => !isDeepStrictEqual(disk.rows.get(name), replayed.get(name)),
      );
      assert.deepEqual(
        differing.map((name) => hex(Buffer.from(name, 'latin1'))),
        [],
        'State is a fold over the logs',
      );
    }
  }

  async replay() {
    for (const { replayer } of this.followers) {
      const { projection } = replayer;
      for (const message of this.world.streams
        .get(projection.log)
        ?.messages.slice(replayer.cursor.position) ?? []) {
        const verdict = await replayer.accept(message);
        assert.equal(verdict.kind, 'applied', `Every entry replays. ${projection.log}: ${verdict.problem}`);
        this.noteDigest(replayer);
        for (const event of verdict.events) await this.note(event, verdict.header);
      }
    }
    assert.deepEqual(this.world.strays, [], 'No member meets a stray');
  }

  noteDigest({ projection, cursor }) {
    const digest = projection.stateRoot ?? projection.indexDigest;
    if (digest) this.digests.set(`${projection.log} ${cursor.size}`, hex(digest));
  }

  async note(event, header) {
    const { time } = header;
    this.vaults.note(event, header);
    if (event.type === 'CommandApplied') {
      assert(!this.commands.has(hex(event.cause.signature)), 'A command is applied once');
      this.commands.add(hex(event.cause.signature));
    } else if (event.type === 'MessageAccepted') {
      assert(!this.messages.includes(hex(event.message.signature)), 'A message is accepted once');
      assert.equal(
        this.messages.push(hex(event.message.signature)),
        event.position + 1,
        'Positions have no gap',
      );
    } else if (event.type === 'BatchExpired') {
      const { startBlock, amountPerChunk } = await this.ledger.batch(event.batchId);
      assert(
        time >= this.ledger.cluster.foundedAt + (startBlock + Number(amountPerChunk / PRICE)) * BLOCK_MS,
        'No batch expires early',
      );
    }
  }

  async checkAcknowledged() {
    const { acknowledged, tenants } = this.world;
    for (const { cause } of acknowledged.commands)
      assert(this.commands.has(hex(cause.signature)), 'An acknowledged command is in the ledger');
    for (const { position, signature } of acknowledged.messages)
      assert.equal(this.messages[position], hex(signature), 'An acknowledged message keeps its position');

    const holders = new Map();
    for (const { batch, bucket, position, timestamp, address } of acknowledged.slots) {
      const slot = [hex(batch.id), bucket, position, batch.immutable || timestamp].join();
      assert.equal(holders.get(slot) ?? hex(address), hex(address), 'No slot is issued twice');
      holders.set(slot, hex(address));
    }
    const balances = await Promise.all(
      tenants.map(({ address }) => this.ledger.read('token', TOKEN_SLOTS.balance(address))),
    );
    assert.equal(balances[0] + balances[1], 2n * TENANT_FUNDS, 'Tokens are conserved');
  }

  async checkMember({ disk, services: { runners, ledger, localstore, nodeRunner, chunks } }) {
    assert.deepEqual(runners.halts.all.map(String), [], 'No member halts');
    assert.equal(
      hex(ledger.stateRoot),
      this.digests.get(`ledger ${ledger.size}`),
      'A member has the state root of the replay',
    );
    assert.equal(
      hex(localstore.indexDigest),
      this.digests.get(`${localstore.log} ${nodeRunner.cursor.size}`),
      'A member has the indexDigest of the replay',
    );
    const count = (space) => disk.under(keyOf(space)).length;
    assert.deepEqual(
      [localstore.totals.gcSize, localstore.totals.chunks],
      [count(LOCAL_SPACES.gc), count(LOCAL_SPACES.retrieval)],
      'Counters equal their rows',
    );

    const named = await localstore.addresses('retrieval', Buffer.alloc(0), 1000);
    assert(
      !(await chunks.read(named, { touch: false })).includes('lost'),
      'Bytes are durable before the event that names them',
    );
    for (const stampRef of this.world.acknowledged.stampRefs) {
      if (!stampRef.overlay.equals(localstore.overlay) || (await this.ledger.batch(stampRef.batchId)).expired)
        continue;
      const reads = await chunks.read(
        stampRef.chunks.map(({ address }) => address),
        { touch: false },
      );
      assert.deepEqual(
        reads.map(({ payload }) => payload),
        stampRef.chunks.map(({ payload }) => payload),
        'A paid chunk stays',
      );
    }
  }
}
