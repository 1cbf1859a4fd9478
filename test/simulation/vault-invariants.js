import assert from 'node:assert/strict';
import { hex } from '../../dist/base/bytes.js';
import { memoized } from '../../dist/base/collections.js';
import { decode } from '../../dist/codec/codec.js';
import { vaultBatchOf } from '../../dist/formats/swarm/stamp.js';
import { decodeChunk, LOCAL_SPACES } from '../../dist/projections/localstore/rows.js';
import { VAULT_SPACES } from '../../dist/projections/vaults/rows.js';
import { ownerUsageRecord } from '../../dist/rules/vaults/contents.js';
import { vaultTotalsRecord, versionRecord } from '../../dist/rules/vaults/versions.js';
import { keyOf } from '../../dist/storage/keys.js';
import { files } from './contents.js';
import { sum, VaultModel } from './vault-model.js';

const VAULT_BATCH = vaultBatchOf(0);
const fileWith = (reference) => files.find((file) => file.reference.equals(reference));
const payloads = new Map(
  files.flatMap(({ chunks }) => chunks).map(({ address, payload }) => [hex(address), payload]),
);

/** A run either has an upload id, or spells one in each slot's position and timestamp. */
function uploadOf({ uploadId }, { position, timestamp }) {
  if (uploadId.some(Boolean)) return hex(uploadId);
  return (position.toString(16).padStart(8, '0') + timestamp.toString(16).padStart(16, '0')).padEnd(32, '0');
}

/** Holds the members' disks and rows against a model of the vaults, and against what their own logs say. */
export class VaultWitness {
  /** By signer: where its log has put each chunk, for which uploads, and how many erasures it has finished. */
  nodes = new Map();

  constructor(world) {
    this.world = world;
    this.model = new VaultModel((name) => world.count(name));
  }

  note(event, header) {
    if (header.log === 'ledger') this.model.noteLedgerEvent(event, header);
    else if (header.log.startsWith('vaults-')) this.model.noteVaultEvent(event, header);
    else if (header.log.startsWith('node-')) this.noteNodeEvent(this.nodeOf(header.signer), event);
  }

  nodeOf(signer) {
    return memoized(this.nodes, hex(signer), () => ({ slots: new Map(), arrivals: new Set(), erasures: 0 }));
  }

  noteNodeEvent(node, event) {
    if (event.type === 'ChunksStored') {
      const { postage, places } = event;
      for (const [index, { address }] of postage.slots.entries())
        node.slots.set(hex(address), places[index].slot);
      if (!postage.batchId.equals(VAULT_BATCH)) return;
      for (const slot of postage.slots) node.arrivals.add(`${uploadOf(postage, slot)} ${hex(slot.address)}`);
      if (new Set(postage.slots.map((slot) => uploadOf(postage, slot))).size > 1)
        this.world.count('shared run');
    } else if (event.type === 'ErasuresFinished') {
      node.erasures = event.count;
      this.world.count(event.type);
    } else if (['UploadDropped', 'HoldsReleased'].includes(event.type) && event.batchId.equals(VAULT_BATCH)) {
      assert(
        this.model.uploads.get(hex(event.uploadId)).endedAt,
        'No name without bytes: a member drops an upload that is open, or that a version names',
      );
    }
  }

  /** It judges the disks of members that are down too. */
  async check() {
    for (const { versionId, references } of this.world.acknowledged.versions)
      assert.deepEqual(
        this.model.stored.get(hex(versionId))?.parts.map(({ reference }) => hex(reference)),
        references.map(hex),
        'An acknowledged version is in the log',
      );
    this.checkVaultRows();
    for (const member of this.world.members) {
      await this.checkNamedBytes(member);
      this.checkErasures(member);
    }
  }

  checkVaultRows() {
    const { model, world } = this;
    const rows = (space, codec) =>
      world.witnessDisk.under(keyOf(VAULT_SPACES[space])).map(([, value]) => decode(codec, value, space));
    const versions = rows('version', versionRecord);
    const locks = (all) =>
      new Map(all.map(([id, { retention, legalHold }]) => [id, { retention, legalHold }]));
    assert.deepEqual(
      locks(versions.map((version) => [hex(version.versionId), version])),
      locks([...model.present]),
      'The vaults have the versions and locks that their log says',
    );
    const totals = rows('vaultTotals', vaultTotalsRecord);
    const [usage = { stored: 0, pending: 0 }] = rows('ownerUsage', ownerUsageRecord);
    assert.deepEqual(
      [usage, ...['versions', 'size', 'multiparts'].map((name) => sum(totals.map((each) => each[name])))],
      [
        model.usage(),
        versions.length,
        sum([...model.present.values()].map(({ size }) => size)),
        model.multiparts.size,
      ],

      "A tenant's and a vault's counters equal their rows",
    );
  }

  /** Which chunks a version needs follows from its reference, and not from what its upload has listed. */
  async checkNamedBytes({ nodeKey, disk, services }) {
    const { slots, arrivals } = this.nodeOf(nodeKey.address);
    const named = this.model
      .namedFiles()
      .flatMap(({ uploadId, reference }) =>
        fileWith(reference).chunks.map((chunk) => ({ uploadId, ...chunk })),
      );
    const addresses = named.map(({ address }) => address);
    const reads = await services?.chunks.read(addresses, { touch: false });
    for (const [index, { uploadId, address, payload }] of named.entries()) {
      assert(
        arrivals.has(`${hex(uploadId)} ${hex(address)}`),
        'No name without bytes: a chunk never arrived',
      );
      assert(
        disk.inUse(slots.get(hex(address)))?.equals(payload),
        'No name without bytes: a slot has lost them',
      );
      assert(
        !reads || reads[index].payload?.equals(payload),
        'No name without bytes: a member cannot read them',
      );
    }
  }

  /** Free slots count too. Bytes that were sent anew after the erasure are not its concern. */
  checkErasures({ nodeKey, disk }) {
    const { uploads, erasures } = this.model;
    for (const { uploadId, at, position } of erasures.slice(0, this.nodeOf(nodeKey.address).erasures)) {
      const outlasting = [...uploads.values()].filter(({ endedAt }) => !(endedAt <= at));
      for (const address of uploads.get(uploadId).addresses) {
        if (this.wasStamped(address) || outlasting.some(({ addresses }) => addresses.includes(address)))
          continue;
        const copies = [...disk.slots.values()].filter(({ payload }) =>
          payload.equals(payloads.get(address)),
        );
        assert(
          copies.every(({ writtenAt }) => writtenAt > position),
          'An erasure leaves no bytes in any slot',
        );
      }
    }
  }

  /** Once the collectors have had their turn, each chunk is there for a version that names it, or for a batch. */
  checkSettled() {
    const { model, world } = this;
    assert(
      [...model.uploads.values()].every(({ isOpen }) => !isOpen),
      'No bytes held by nothing: an upload that nobody runs is still open',
    );
    assert.equal(
      model.multiparts.size,
      0,
      'No bytes held by nothing: an idle multipart upload was never aborted',
    );
    for (const { nodeKey, disk } of world.members) {
      assert.equal(this.nodeOf(nodeKey.address).erasures, model.erasures.length, 'Every erasure is finished');
      for (const [name, row] of disk.under(keyOf(LOCAL_SPACES.retrieval))) {
        const address = hex(Buffer.from(name.slice(1), 'latin1'));
        const holders = decodeChunk(row, 0).stampRefs.filter(({ batchId }) => batchId.equals(VAULT_BATCH));
        for (const { uploadId } of holders)
          assert(
            model.isNamed(hex(uploadId)),
            'No bytes held by nothing: a member keeps an upload that no version names',
          );
        assert(
          holders.length > 0 || this.wasStamped(address),
          'No bytes held by nothing: a chunk was left behind',
        );
      }
    }
  }

  wasStamped(address) {
    return this.world.acknowledged.slots.some((slot) => hex(slot.address) === address);
  }
}
