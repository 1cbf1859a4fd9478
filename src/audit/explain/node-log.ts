import { hex, mapKey } from '../../base/bytes.ts';
import { groupBy, memoized } from '../../base/collections.ts';
import { type NodeEvent, overlayOfNodeLog } from '../../events/localstore.ts';
import { isVaultBatch, runsOf } from '../../formats/swarm/stamp.ts';
import type { EntryHeader } from '../../log/entry.ts';
import type { Trail } from './trail.ts';

/** One upload under one batch, which keeps its chunks on this node until it is dropped. */
type Run = { batchId: string; isDropped: boolean };
/** `why` is why it would be cache, if it were evicted. */
type Copy = { why: string; runs: Run[] };

/** Tells what one member did with the file's chunks. */
export class NodeLog {
  readonly overlay: string;
  private readonly member: string;
  private readonly copies = new Map<string, Copy>();
  private readonly runs = new Map<string, Run>();
  private readonly erased = new Set<string>();

  constructor(
    private readonly trail: Trail,
    private readonly log: string,
    private readonly expiredBatches: ReadonlySet<string>,
  ) {
    this.overlay = hex(overlayOfNodeLog(log));
    this.member = `Member ${this.overlay.slice(0, 16)}`;
  }

  /** Resolves with the file's chunks whose bytes are there now. */
  async read(): Promise<string[]> {
    await this.trail.read(this.log, (header, event) => this.visit(header, event as NodeEvent));
    return [...this.copies.keys()].filter((address) => this.isHere(address));
  }

  /** An erased chunk goes as soon as nothing keeps it, with no event of its own. */
  private isHere(address: string): boolean {
    const isLive = ({ batchId, isDropped }: Run): boolean => !isDropped && !this.expiredBatches.has(batchId);
    const copy = this.copies.get(address);
    return copy !== undefined && (!this.erased.has(address) || copy.runs.some(isLive));
  }

  private visit(header: EntryHeader, event: NodeEvent): void {
    const tell = (addresses: Buffer[], what: string): Buffer[] =>
      this.trail.sayOf(header, addresses, `${this.member} ${what}`);
    if (event.type === 'ChunksStored') this.store(header, event);
    else if (event.type === 'ChunksErased') this.erase(event);
    else if (event.type === 'ErasuresFinished') this.finishErasures(header, event);
    else if (event.type === 'UploadDropped') {
      const run = this.runs.get(hex(event.batchId) + hex(event.uploadId));
      if (run) run.isDropped = true;
    } else if (event.type === 'ChunksSynced' && event.handedOver) {
      for (const address of tell(addressesOf(event.stampRefs), 'handed # over to their replicas.'))
        this.copies.set(mapKey(address), { why: 'it had handed them over', runs: [] });
    } else if (event.type === 'ChunksFetched') {
      for (const address of tell(event.addresses, 'fetched or rebuilt #.')) this.copyOf(address);
    } else if (event.type === 'ChunksLost') {
      this.forget(tell(addressesOf(event.chunks), 'found # damaged.'));
    } else if (event.type === 'ChunksEvicted') {
      for (const [why, addresses] of groupBy(event.addresses, (each) => this.copies.get(mapKey(each))?.why))
        this.forget(tell(addresses, `evicted # from its full cache: ${why ?? 'they were cache'}.`));
    }
  }

  private store(header: EntryHeader, { postage }: NodeEvent<'ChunksStored'>): void {
    const { trail } = this;
    const batchId = hex(postage.batchId);
    const unpaid = this.expiredBatches.has(batchId)
      ? 'their batch had expired'
      : 'no stamp or pin held them any more';
    const why = isVaultBatch(postage.batchId) ? 'no version held them any more' : unpaid;
    for (const { uploadId, slots } of runsOf(postage)) {
      const addresses = addressesOf(slots);
      if (trail.uploadIds.has(hex(uploadId))) trail.follow(addresses);
      const ours = trail.among(addresses);
      // Another upload of the same chunks stores no bytes.
      const fresh = ours.filter((address) => !this.isHere(mapKey(address)));
      trail.sayOf(header, fresh, `${this.member} stored #.`);
      for (const address of ours) {
        const run = memoized(this.runs, batchId + hex(uploadId), () => ({ batchId, isDropped: false }));
        const copy = this.copyOf(address);
        copy.why = why;
        if (!copy.runs.includes(run)) copy.runs.push(run);
      }
    }
  }

  private erase({ addresses, stamps }: NodeEvent<'ChunksErased'>): void {
    const voided = stamps && hex(stamps.batchId);
    for (const address of this.trail.among(addresses).map(mapKey)) {
      this.erased.add(address);
      const copy = this.copies.get(address);
      if (copy) copy.runs = copy.runs.filter(({ batchId }) => batchId !== voided);
    }
  }

  private finishErasures(header: EntryHeader, { log, count }: NodeEvent<'ErasuresFinished'>): void {
    const finished = this.trail.erasures.filter(
      (erasure) => erasure.log === log && erasure.count <= count && !erasure.erasedOn.includes(this.overlay),
    );
    for (const { erasedOn } of finished) erasedOn.push(this.overlay);
    if (finished.length > 0)
      this.trail.say(header, `${this.member} carried out the erasure, and overwrote what nothing else held.`);
  }

  private copyOf(address: Buffer): Copy {
    return memoized(this.copies, mapKey(address), () => ({ why: 'they were only copies', runs: [] }));
  }

  private forget(addresses: Buffer[]): void {
    for (const address of addresses) this.copies.delete(mapKey(address));
  }
}

function addressesOf(items: readonly { address: Buffer }[]): Buffer[] {
  return items.map(({ address }) => address);
}
