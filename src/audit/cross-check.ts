import { hex, sha256, word, ZERO_HASH } from '../base/bytes.ts';
import { at, memoized } from '../base/collections.ts';
import type { NodeEvent } from '../events/localstore.ts';
import { nodeEvent } from '../events/localstore.ts';
import { slotsGivenBy, uploadEndedBy } from '../events/stamp-facts.ts';
import type { StampEvent } from '../events/stamps.ts';
import { stampLogName } from '../events/stamps.ts';
import type { VaultEvent } from '../events/vaults.ts';
import { vaultLogName } from '../events/vaults.ts';
import { ZERO_ADDRESS } from '../formats/ethereum/contracts.ts';
import {
  isVaultBatch,
  NO_UPLOAD,
  runsOf,
  shardOfVaultBatch,
  UPLOAD_ID_BYTES,
  vaultBatchOf,
} from '../formats/swarm/stamp.ts';
import type { EntryHeader, SignedEntry } from '../log/entry.ts';
import { eventsOf } from '../log/entry.ts';
import { shardOf } from '../log/names.ts';
import type { Erasure } from '../projections/erasures.ts';
import { countErasures, readErasure } from '../projections/erasures.ts';
import type { Ledger } from '../projections/ledger/ledger.ts';
import type { Localstore, UploadKey } from '../projections/localstore/localstore.ts';
import { readIssued } from '../projections/stamps/rows.ts';
import type { VaultShard } from '../projections/vaults/vault-shard.ts';
import type { Batch } from '../rules/ledger/state.ts';
import type { KeyValueStore, RowChange } from '../storage/key-value.ts';
import { keyOf, numberBytes, trailingNumber } from '../storage/keys.ts';
import { FINDINGS_MAX, type Whereabouts } from './findings.ts';
import { LiveStamps } from './live-stamps.ts';
import type { AppliedEntry, LogAuditor } from './log-auditor.ts';
import { SCRATCH_SPACES } from './scratch.ts';
import type { Dossier, Fact, Tally } from './tally.ts';

/**
 * `short` chunks have fewer copies than the cluster aims at, which is a finding only if it says all is well.
 */
export type Replication = { chunks: number; short: number };

/**
 * `unsettled` chunks were still on their way when an export was made, and an export lacks the `unexported`
 * ones.
 */
export type Holdings = { replication: Replication; unsettled: number; unexported: number };

const [COMPLETED, ABANDONED] = [0, 1];

const acknowledgedKey = (batchId: Buffer, run: Buffer): Buffer =>
  keyOf(SCRATCH_SPACES.auditedUpload, batchId, run);
/** Uploads go into the tally under an address of their own. */
const addressOfUpload = ({ batchId, uploadId }: UploadKey): Buffer => sha256(batchId, uploadId);

/** What no log's own rules can see, because the other half stands in another log. */
export class CrossCheck {
  /** A log that is broken vouches for nothing, and is held against nothing. */
  readonly brokenLogs = new Set<string>();
  /**
   * Of members that did not answer. A log that says it holds a chunk is no sign that its member still exists.
   */
  readonly silentLogs = new Set<string>();
  /** Ask it only once the stamps and vaults logs have been replayed. */
  readonly liveStamps: LiveStamps;

  constructor(
    private readonly auditor: LogAuditor,
    readonly tally: Tally,
    private readonly store: KeyValueStore,
    private readonly ledger: Ledger,
  ) {
    this.liveStamps = new LiveStamps(store);
  }

  async noteStamps({ header, events }: AppliedEntry<StampEvent>): Promise<string[]> {
    const acknowledged: RowChange[] = [];
    for (const event of events) {
      const given = slotsGivenBy(event);
      if (given) {
        const note = this.tally.noting(
          'issued',
          header,
          given.batchId,
          runOf(given.uploadId, given.slots.at(-1)?.address ?? ZERO_HASH),
        );
        for (const { address, position } of given.slots) note(address, position);
      }
      const ended = uploadEndedBy(event);
      if (!ended) continue;
      if (!ended.uploadId.equals(NO_UPLOAD))
        this.tally.noting(
          'ended',
          header,
          ended.batchId,
        )(addressOfUpload(ended), ended.reference ? COMPLETED : ABANDONED);
      const key = acknowledgedKey(ended.batchId, runOf(ended.uploadId, ended.reference ?? ZERO_HASH));
      acknowledged.push({ key, value: ended.reference ? numberBytes(header.time) : null });
    }
    await this.store.write(acknowledged);
    return [];
  }

  async noteVaults(
    { header, events }: AppliedEntry<VaultEvent>,
    { shard }: { shard: number },
  ): Promise<string[]> {
    const batchId = vaultBatchOf(shard);
    const acknowledged: RowChange[] = [];
    for (const event of events) {
      if (event.type === 'ContentOpened' || event.type === 'ContentExtended') {
        const note = this.tally.noting('issued', header, batchId, event.uploadId);
        for (const address of event.addresses) note(address);
      }
      // The root is owed even if the upload never listed it, or a name could stand without bytes.
      if ((event.type === 'VersionStored' || event.type === 'PartStored') && event.file) {
        const { uploadId, reference } = event.file;
        this.tally.noting('issued', header, batchId, uploadId)(reference);
        acknowledged.push({ key: acknowledgedKey(batchId, uploadId), value: numberBytes(header.time) });
      }
    }
    await this.store.write(acknowledged);
    return [];
  }

  /** No single event releases an upload, so how each has ended is read from the replayed shard. */
  async noteVaultEnds(state: VaultShard): Promise<void> {
    const batchId = vaultBatchOf(state.shard);
    const note = this.tally.noting('ended', { log: state.log, index: 0 }, batchId);
    for await (const { uploadId, content } of state.allContents()) {
      const { status } = content;
      const address = addressOfUpload({ batchId, uploadId });
      if (status === 'kept' || status === 'released') note(address, COMPLETED);
      if (status === 'abandoned' || status === 'released') note(address, ABANDONED);
      if (status === 'released')
        await this.store.write([{ key: acknowledgedKey(batchId, uploadId), value: null }]);
    }
  }

  async noteErasures(log: string): Promise<void> {
    for (let number = await countErasures(this.store, log); number > 0; number--) {
      const { batchId, through, addresses } = (await readErasure(this.store, log, number - 1)) as Erasure;
      const note = this.tally.noting('erased', { log, index: 0 }, batchId);
      const mark = markOf(through);
      for (const address of addresses) note(address, mark);
    }
  }

  noteNode({ header, events }: AppliedEntry<NodeEvent>): void {
    const { tally } = this;
    for (const event of events) {
      if (event.type === 'ChunksStored') {
        const note = tally.noting('stored', header, event.postage.batchId);
        for (const { slots } of runsOf(event.postage))
          for (const { address, position } of slots) note(address, position);
      } else if (event.type === 'ChunksErased' && event.stamps) {
        const [note, mark] = [
          tally.noting('voided', header, event.stamps.batchId),
          markOf(event.stamps.through),
        ];
        for (const address of event.addresses) note(address, mark);
      } else if (event.type === 'UploadKept' || event.type === 'UploadDropped') {
        tally.noting(
          'settled',
          header,
          event.batchId,
          event.uploadId,
        )(addressOfUpload(event), event.type === 'UploadKept' ? COMPLETED : ABANDONED);
      } else if (
        event.type === 'ChunksSynced' &&
        event.handedOver &&
        header.time >= this.auditor.unsettledFrom
      ) {
        // The logs of those who took them may have been read a moment too early.
        const note = tally.noting('moving', header);
        for (const { address } of event.stampRefs)
          note(address, Math.min(2 ** 32 - 1, Math.ceil(header.time / 1000)));
      }
    }
  }

  /** For an entry that a member signed just after its log's end was read. */
  noteTail(entry: SignedEntry, header: EntryHeader): void {
    const note = this.tally.noting('arriving', header);
    for (const event of eventsOf(entry, nodeEvent))
      if (event.type === 'ChunksStored') for (const { address } of event.postage.slots) note(address);
  }

  isAcknowledged({ batchId, uploadId }: UploadKey): Promise<boolean> {
    return this.store.has(acknowledgedKey(batchId, uploadId));
  }

  async noteReserve(localstore: Localstore): Promise<void> {
    const place = { log: localstore.log, index: (localstore.cursor?.size ?? 1) - 1 };
    const [held, lost] = [this.tally.noting('held', place), this.tally.noting('lost', place)];
    // The pull index has a row for every 32 stamp references, so it is far quicker to read than the chunks' own rows.
    for await (const page of localstore.stampRefs())
      for (const { address } of await this.liveStamps.among(page)) held(address);
    if (localstore.totals.lost === 0) return;
    for await (const page of localstore.reserve()) {
      const addresses = page.filter(({ isLost }) => isLost).map(({ address }) => address);
      const areHeld = await this.liveStamps.areHeld(localstore, addresses);
      for (const address of addresses.filter((_, index) => areHeld[index])) lost(address);
    }
  }

  async conclude({ hasExportedBytes }: { hasExportedBytes: boolean }): Promise<Holdings> {
    const { findings } = this.auditor;
    const replication = { chunks: 0, short: 0 };
    const holdings = { replication, unsettled: 0, unexported: 0 };
    const isWhole = ({ batchId }: Fact): boolean =>
      !this.brokenLogs.has(
        isVaultBatch(batchId)
          ? vaultLogName(shardOfVaultBatch(batchId))
          : stampLogName(shardOf(batchId, this.ledger.cluster.stampShards)),
      );
    /** One entry can hold thousands of chunks, and one finding says it for all. */
    const reported = new Map<string, Whereabouts & { problem: string }>();
    const report = ({ log, index, kind, signer }: Fact, problem: string): void => {
      if (reported.size < FINDINGS_MAX)
        memoized(reported, `${log} ${index} ${kind}`, () => ({
          log,
          index,
          problem,
          signer: signer.equals(ZERO_ADDRESS) ? undefined : Buffer.from(signer),
        }));
    };
    const { copies } = this.ledger.roster.placement;
    for await (const dossiers of this.tally.dossiers()) {
      for (const dossier of dossiers) {
        for (const fact of dossier.unmatched('stored', 'issued').filter(isWhole))
          report(fact, `Chunk ${hex(fact.address)} is stored under a slot that its batch never gave it.`);
        for (const fact of dossier.unmatched('settled', 'ended').filter(isWhole))
          report(fact, wrongSettlement(fact));
        for (const fact of dossier.unmatched('voided', 'erased').filter(isWhole))
          report(
            fact,
            `Chunk ${hex(fact.address)} is erased here, although no erasure in its batch covers it.`,
          );
        const held = dossier.holders();
        replication.chunks += Math.sign(held);
        const isExported = dossier.count('exported') > 0;
        if (hasExportedBytes && held > 0 && !isExported) {
          const fact = at(holdersIn(dossier), 0);
          holdings.unexported++;
          report(fact, `The export lacks the bytes of chunk ${hex(fact.address)}, which this member holds.`);
        }
        const isUnconfirmed =
          held > 0 &&
          held <= this.silentLogs.size &&
          !isExported &&
          holdersIn(dossier).every(({ log }) => this.silentLogs.has(log));
        if ((held >= copies && !isUnconfirmed) || this.brokenLogs.size > 0 || dossier.count('arriving') > 0)
          continue;
        const owed = await this.owedBy(dossier);
        if (owed === 'unsettled') {
          holdings.unsettled++;
          continue;
        }
        replication.short += Number(held < copies && (owed !== null || held > 0));
        holdings.unexported += Number(owed !== null && held === 0 && !isExported);
        const problem = owed && this.shortfall(owed, held, isUnconfirmed);
        if (problem) report(owed, problem);
      }
    }
    for (const found of [...reported.values()].sort(
      (one, other) => one.log.localeCompare(other.log) || one.index - other.index,
    ))
      findings.add(found, found.problem);
    return holdings;
  }

  private shortfall({ address }: Fact, held: number, isUnconfirmed: boolean): string | null {
    const { copies, majority } = this.ledger.roster.placement;
    if (held === 0) return `Chunk ${hex(address)} is paid for, and no member holds it.`;
    if (isUnconfirmed)
      return `Chunk ${hex(address)} is paid for, and only members that did not answer had it. Start them, and audit again.`;
    const isHidden = held < majority && this.auditor.manifest.settled;
    return isHidden
      ? `Chunk ${hex(address)} has ${held} of its ${copies} copies, and no member is making more.`
      : null;
  }

  /**
   * The fact by which the cluster owes this chunk. A slot is owed its chunk from the end of its upload until
   * its batch expires, or it is overwritten or erased.
   */
  private async owedBy(dossier: Dossier): Promise<Fact | 'unsettled' | null> {
    const { unsettledFrom } = this.auditor;
    const [lost] = dossier.facts('lost');
    if (lost) return lost;
    if (dossier.facts('moving').some(({ number }) => number * 1000 >= unsettledFrom)) return 'unsettled';
    // A chunk that a member has stored and no longer has is not one that is still on its way.
    const holders = holdersIn(dossier).map(({ log }) => log);
    const mayBeOnItsWay = dossier.facts('stored').every(({ log }) => holders.includes(log));
    let isRecent = false;
    for (const fact of dossier.facts('issued')) {
      const { batchId, run } = fact;
      const batch = await this.ledger.payingBatch(batchId);
      const acknowledged = batch && !batch.expired && (await this.store.get(acknowledgedKey(batchId, run)));
      if (!acknowledged || !(await this.keepsItsSlot(fact, batch))) continue;
      const isSilent = holders.some((log) => this.silentLogs.has(log));
      if (!mayBeOnItsWay || isSilent || trailingNumber(acknowledged) < unsettledFrom) return fact;
      isRecent = true;
    }
    return isRecent ? 'unsettled' : null;
  }

  private async keepsItsSlot({ batchId, address, number }: Fact, { immutable }: Batch): Promise<boolean> {
    if (immutable && !(await this.liveStamps.hasErasures(batchId))) return true;
    const [slot] = await readIssued(this.store, batchId, [address]);
    // An erased chunk that comes again gets another slot, which its own upload owes.
    return Boolean(slot) && (!immutable || slot?.position === number);
  }
}

/** A fact for each stamp reference of each member that has the chunk's bytes. */
function holdersIn(dossier: Dossier): Fact[] {
  const lost = dossier.facts('lost').map(({ log }) => log);
  return dossier.facts('held').filter(({ log }) => !lost.includes(log));
}

/** An upload of one run has no id. Its last chunk is its root, which its completion names. */
function runOf(uploadId: Buffer, root: Buffer): Buffer {
  return uploadId.equals(NO_UPLOAD) ? root.subarray(0, UPLOAD_ID_BYTES) : uploadId;
}

function wrongSettlement({ batchId, run, number }: Fact): string {
  if (isVaultBatch(batchId) && number === ABANDONED)
    return `This member freed the chunks of upload ${hex(run)}, which its vault has not released.`;
  return `Upload ${hex(run)} is treated as ${number === COMPLETED ? 'completed' : 'abandoned'}, which it was not.`;
}

/** Ties a node's erasure to the timestamp of the one in the stamps log, in the four bytes that a fact has. */
function markOf(through: bigint): number {
  return sha256(word(through)).readUInt32BE(0);
}
