import { hex, hex0x } from '../../base/bytes.ts';
import { memoized } from '../../base/collections.ts';
import { quote } from '../../base/refusal.ts';
import { slotsGivenBy } from '../../events/stamp-facts.ts';
import type { StampEvent } from '../../events/stamps.ts';
import { NO_UPLOAD, PIN_BATCH } from '../../formats/swarm/stamp.ts';
import type { EntryHeader } from '../../log/entry.ts';
import type { Story } from './story.ts';
import { type Erasure, type Keeper, STORY_LINES_MAX, type Trail } from './trail.ts';

type Upload = { batchId: Buffer; uploadId: Buffer };

/** Finds the uploads and pins of a file that is stored by its reference, and tells what became of them. */
export class StampLogs {
  readonly uploads: Story['uploads'] = [];
  /** For each batch that has paid for the file, its uploads. Pins stand under their own batch. */
  readonly batches = new Map<string, Map<string, Keeper>>();
  size: number | null = null;
  /** A single-owner address stands for another chunk, and is none itself. */
  isOwnerAddress = false;
  private readonly erasureCounts = new Map<string, number>();
  /** For each batch, the erasure that has taken the root's slot and has not given its reason yet. */
  private readonly unfinished = new Map<string, Erasure>();

  constructor(
    private readonly trail: Trail,
    private readonly reference: Buffer,
  ) {}

  /** Two passes, because the log lists an upload's slots before it says which file they were for. */
  async read(): Promise<void> {
    await this.trail.read('stamps-', (header, event) => this.findUpload(header, event as StampEvent));
    await this.trail.read('stamps-', (header, event) => {
      this.findChunks(header, event as StampEvent);
      this.findEnd(header, event as StampEvent);
    });
  }

  /** Ends what this batch keeps, or only one upload under it. */
  end(batchId: Buffer, state: Keeper['state'], since: number, uploadId?: Buffer): void {
    for (const [id, keeper] of this.batches.get(hex(batchId)) ?? []) {
      const isMeant = !uploadId || id === hex(uploadId);
      if (isMeant && keeper.state !== 'erased') Object.assign(keeper, { state, since });
    }
  }

  private findUpload(header: EntryHeader, event: StampEvent): void {
    const { trail } = this;
    if (!('reference' in event) || !event.reference?.equals(this.reference)) return;
    if (event.type === 'Pinned' || event.type === 'Unpinned')
      trail.say(header, `It was ${event.type.toLowerCase()}.`);
    if (event.type === 'OwnerChunkWritten') {
      this.isOwnerAddress = true;
      trail.follow([event.wrapped]);
      trail.say(header, `Its owner wrote chunk ${hex(event.wrapped)} to it.`);
    }
    if (event.type !== 'UploadCompleted') return;
    const { batchId, uploadId, size } = event;
    if (!uploadId.equals(NO_UPLOAD)) trail.uploadIds.add(hex(uploadId));
    this.size = size;
    if (this.uploads.length < STORY_LINES_MAX)
      this.uploads.push({
        batchId: hex(batchId),
        owner: null,
        acceptedAt: new Date(header.time).toISOString(),
        issuer: hex0x(header.signer),
      });
    trail.say(header, `An upload of ${size} bytes completed under batch ${hex(batchId)}.`);
  }

  private findChunks(header: EntryHeader, event: StampEvent): void {
    const { trail, reference } = this;
    if (event.type === 'UploadOpened' && trail.uploadIds.has(hex(event.uploadId)))
      trail.say(header, `Member ${hex(event.node)} began to take an upload.`);
    if (
      (event.type === 'UploadCompleted' || event.type === 'OwnerChunkWritten') &&
      event.reference.equals(reference)
    )
      this.keep({ uploadId: NO_UPLOAD, ...event }, header);
    if (event.type === 'RootsCopied') this.findCopies(header, event);
    const given = slotsGivenBy(event);
    if (!given) return;
    const addresses = given.slots.map(({ address }) => address);
    // The root is the last of a file's chunks, so a run that ends with it is the file's.
    if (trail.uploadIds.has(hex(given.uploadId)) || addresses.at(-1)?.equals(reference))
      trail.follow(addresses);
    if (addresses.some((address) => address.equals(reference))) this.keep(given, header);
    if (event.type !== 'SlotsIssued') return;
    const what = `Newer uploads took the slots of # in the mutable batch ${hex(event.batchId)}.`;
    if (trail.sayOf(header, event.overwritten, what).length > 0)
      this.end(event.batchId, 'expired', header.time);
  }

  private findCopies(header: EntryHeader, { roots }: StampEvent<'RootsCopied'>): void {
    const { trail } = this;
    for (const { root, copy, level } of roots) {
      if (trail.among([root]).length > 0) trail.follow([copy]);
      if (root.equals(this.reference))
        trail.say(
          header,
          `An upload at redundancy level ${level} named chunk ${hex(copy)} as the copy of its root.`,
        );
    }
  }

  private findEnd(header: EntryHeader, event: StampEvent): void {
    const { time } = header;
    if (event.type === 'UploadAbandoned') this.end(event.batchId, 'expired', time, event.uploadId);
    else if (event.type === 'Unpinned') this.end(PIN_BATCH, 'expired', time, event.uploadId);
    else if (event.type === 'SlotsErased') this.eraseSlots(header, event);
    else if (event.type === 'FileErased') this.finishErasure(header, event);
    else if (event.type === 'PinErased') {
      const count = this.countErasure(header);
      if (!this.batches.get(hex(PIN_BATCH))?.has(hex(event.uploadId))) return;
      this.end(PIN_BATCH, 'erased', time, event.uploadId);
      this.trail.addErasure(header, event.reason, count);
      this.sayErased(header, event, 'and its pin was removed');
    }
  }

  private eraseSlots(header: EntryHeader, { batchId, addresses }: StampEvent<'SlotsErased'>): void {
    const count = this.countErasure(header);
    if (!addresses.some((address) => address.equals(this.reference))) return;
    this.end(batchId, 'erased', header.time);
    this.trail.sayOf(header, addresses, `An erasure took the slots of # in batch ${hex(batchId)}.`);
    memoized(this.unfinished, hex(batchId), () => this.trail.addErasure(header, null, count));
  }

  /** A file in a folder is erased with it, and only the folder's reference stands in the event. */
  private finishErasure(header: EntryHeader, event: StampEvent<'FileErased'>): void {
    const { batchId, reference, reason } = event;
    const begun = this.unfinished.get(hex(batchId));
    const isOwn = reference.equals(this.reference);
    if (!isOwn && (!begun || this.uploads.some((upload) => upload.batchId === hex(batchId)))) return;
    const count = this.erasureCounts.get(header.log) ?? 0;
    const erasedAt = new Date(header.time).toISOString();
    Object.assign(begun ?? this.trail.addErasure(header, reason, count), { erasedAt, reason, count });
    this.unfinished.delete(hex(batchId));
    this.end(batchId, 'erased', header.time);
    this.sayErased(header, event, `under batch ${hex(batchId)}`);
  }

  private sayErased(
    header: EntryHeader,
    { reference, reason }: { reference: Buffer; reason: string },
    how: string,
  ): void {
    const within = reference.equals(this.reference) ? '' : ` as part of ${hex(reference)},`;
    this.trail.say(header, `It was erased${within} ${how}. The reason given: ${quote(reason, 1024)}.`);
  }

  /** The nodes count one erasure for each `SlotsErased` and each `PinErased`. */
  private countErasure({ log }: EntryHeader): number {
    const count = (this.erasureCounts.get(log) ?? 0) + 1;
    this.erasureCounts.set(log, count);
    return count;
  }

  private keep({ batchId, uploadId }: Upload, { time }: EntryHeader): void {
    const uploads = memoized(this.batches, hex(batchId), () => new Map<string, Keeper>());
    if (uploads.get(hex(uploadId))?.state === 'stored') return;
    const keeper: Keeper = { state: 'stored', since: time };
    uploads.set(hex(uploadId), keeper);
    this.trail.keepers.push(keeper);
  }
}
