import { EMPTY, hex, sha256, ZERO_HASH } from '../base/bytes.ts';
import { at, memoized } from '../base/collections.ts';
import type { NodeEvent } from '../events/localstore.ts';
import { slotsGivenBy, uploadEndedBy } from '../events/stamp-facts.ts';
import type { StampEvent } from '../events/stamps.ts';
import { stampLogName } from '../events/stamps.ts';
import { ZERO_ADDRESS } from '../formats/ethereum/contracts.ts';
import { NO_UPLOAD, UPLOAD_ID_BYTES } from '../formats/swarm/stamp.ts';
import { shardOf } from '../log/names.ts';
import type { Ledger } from '../projections/ledger/ledger.ts';
import type { Localstore, UploadKey } from '../projections/localstore/localstore.ts';
import { readIssued } from '../projections/stamps/rows.ts';
import type { KeyValueStore, RowChange } from '../storage/key-value.ts';
import { keyOf } from '../storage/keys.ts';
import { FINDINGS_MAX, type Whereabouts } from './findings.ts';
import type { AppliedEntry, LogAuditor } from './log-auditor.ts';
import { SCRATCH_SPACES } from './scratch.ts';
import type { Fact, Tally } from './tally.ts';

/**
 * `short` chunks have fewer copies than the cluster aims at, which is a finding only if it says all is well.
 */
export type Replication = { chunks: number; short: number };

const [COMPLETED, ABANDONED] = [0, 1];
/** Clocks that follow the server's lag it a little, so what is this recent may be missing from a log's end. */
const CLOCK_LAG_MS = 2000;

const acknowledgedKey = (batchId: Buffer, run: Buffer): Buffer =>
  keyOf(SCRATCH_SPACES.auditedUpload, batchId, run);
/** Uploads go into the tally under an address of their own. */
const addressOfUpload = ({ batchId, uploadId }: UploadKey): Buffer => sha256(batchId, uploadId);

/** What no log's own rules can see, because the other half stands in another log. */
export class CrossCheck {
  /** A log that is broken vouches for nothing, and is held against nothing. */
  readonly brokenLogs = new Set<string>();

  constructor(
    private readonly auditor: LogAuditor,
    readonly tally: Tally,
    private readonly store: KeyValueStore,
    private readonly ledger: Ledger,
  ) {}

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
      if (!ended.reference) acknowledged.push({ key, value: null });
      else if (header.time < this.auditor.manifest.takenAt - CLOCK_LAG_MS)
        acknowledged.push({ key, value: EMPTY });
    }
    await this.store.write(acknowledged);
    return [];
  }

  noteNode({ header, events }: AppliedEntry<NodeEvent>): void {
    const { tally } = this;
    for (const event of events) {
      if (event.type === 'ChunksStored') {
        const note = tally.noting('stored', header, event.postage.batchId);
        for (const { address, position } of event.postage.slots) note(address, position);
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
        header.time >= this.auditor.manifest.takenAt - CLOCK_LAG_MS
      ) {
        // The logs of those who took them may have been read a moment too early.
        const note = tally.noting('moving', header);
        for (const { address } of event.stampRefs) note(address);
      }
    }
  }

  async noteReserve(localstore: Localstore): Promise<void> {
    const place = { log: localstore.log, index: (localstore.cursor?.size ?? 1) - 1 };
    const [held, lost] = [this.tally.noting('held', place), this.tally.noting('lost', place)];
    // The pull index has a row for every 32 holds, so it is far quicker to read than the chunks' own rows.
    for await (const page of localstore.stampRefs()) for (const { address } of page) held(address);
    if (localstore.totals.lost === 0) return;
    for await (const page of localstore.reserve())
      for (const { address, isLost } of page) if (isLost) lost(address);
  }

  async conclude({ hasExportedBytes }: { hasExportedBytes: boolean }): Promise<Replication> {
    const { findings } = this.auditor;
    const replication = { chunks: 0, short: 0 };
    const isWhole = ({ batchId }: Fact): boolean =>
      !this.brokenLogs.has(stampLogName(shardOf(batchId, this.ledger.cluster.stampShards)));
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
        for (const fact of dossier.unmatched('settled', 'ended').filter(isWhole)) {
          report(
            fact,
            `Upload ${hex(fact.run)} is treated as ${fact.number === COMPLETED ? 'completed' : 'abandoned'}, which it was not.`,
          );
        }
        const held = dossier.holders();
        replication.chunks += Math.sign(held);
        if (hasExportedBytes && held > 0 && dossier.count('exported') === 0) {
          const lost = dossier.facts('lost').map(({ log }) => log);
          const fact = at(
            dossier.facts('held').filter(({ log }) => !lost.includes(log)),
            0,
          );
          report(fact, `The export lacks the bytes of chunk ${hex(fact.address)}, which this member holds.`);
        }
        if (held >= copies || this.brokenLogs.size > 0 || dossier.count('moving') > 0) continue;
        const owed = dossier.facts('lost')[0] ?? (await this.firstOwed(dossier.facts('issued')));
        replication.short += Number(owed !== undefined || held > 0);
        const problem = owed && this.shortfall(owed, held);
        if (problem) report(owed, problem);
      }
    }
    for (const found of [...reported.values()].sort(
      (one, other) => one.log.localeCompare(other.log) || one.index - other.index,
    ))
      findings.add(found, found.problem);
    return replication;
  }

  private shortfall({ address }: Fact, held: number): string | null {
    const { copies, majority } = this.ledger.roster.placement;
    if (held === 0) return `Chunk ${hex(address)} is paid for, and no member holds it.`;
    const isHidden = held < majority && this.auditor.manifest.settled;
    return isHidden
      ? `Chunk ${hex(address)} has ${held} of its ${copies} copies, and no member is making more.`
      : null;
  }

  /** A slot is owed its chunk from the end of its upload until its batch expires or it is overwritten. */
  private async firstOwed(issued: Fact[]): Promise<Fact | undefined> {
    for (const fact of issued) {
      const { batchId, address, run } = fact;
      const batch = await this.ledger.payingBatch(batchId);
      if (!batch || batch.expired || !(await this.store.has(acknowledgedKey(batchId, run)))) continue;
      if (batch.immutable || (await readIssued(this.store, batchId, [address]))[0]) return fact;
    }
    return undefined;
  }
}

/** An upload of one run has no id. Its last chunk is its root, which its completion names. */
function runOf(uploadId: Buffer, root: Buffer): Buffer {
  return uploadId.equals(NO_UPLOAD) ? root.subarray(0, UPLOAD_ID_BYTES) : uploadId;
}
