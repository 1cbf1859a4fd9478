import { hex, hex0x, mapKey } from '../base/bytes.ts';
import { groupBy } from '../base/collections.ts';
import { Refusal } from '../base/refusal.ts';
import { isNodeLog, nodeLogName, overlayOfNodeLog } from '../events/localstore.ts';
import { slotsGivenBy } from '../events/stamp-facts.ts';
import type { StampEvent } from '../events/stamps.ts';
import { NO_UPLOAD } from '../formats/swarm/stamp.ts';
import type { EntryHeader } from '../log/entry.ts';
import { LEDGER } from '../log/names.ts';
import type { SkepEvent } from '../projections/log-kinds.ts';
import { entriesOf } from '../projections/read-entries.ts';
import type { AuditSource, Manifest } from './manifest.ts';

export type StoryLine = { time: string; log: string; index: number; what: string };

/** `chunks` is how many of the file's chunks are followed, and `holders` who has their bytes now. */
export type Story = {
  reference: string;
  size: number | null;
  chunks: number;
  isSampled: boolean;
  uploads: { batchId: string; owner: string | null; acceptedAt: string; issuer: string }[];
  holders: { overlay: string; chunks: number }[];
  story: StoryLine[];
};

const CHUNKS_FOLLOWED_MAX = 500_000;
const STORY_LINES_MAX = 1000;

/** Tells what the logs say of one file. It reads them as they are: the audit is what judges them. */
export class Explanation {
  private readonly addresses = new Set<string>();
  private readonly uploadIds = new Set<string>();
  private readonly batches = new Set<string>();
  private readonly expired = new Set<string>();
  private readonly gone = new Set<string>();
  private readonly lines: (StoryLine & { count: number })[] = [];
  private readonly result: Story;
  private logs: Manifest['logs'] = [];

  constructor(
    private readonly source: AuditSource,
    private readonly reference: Buffer,
  ) {
    this.result = {
      reference: hex(reference),
      size: null,
      chunks: 0,
      isSampled: false,
      uploads: [],
      holders: [],
      story: [],
    };
    this.follow([reference]);
  }

  /** Chunks that are known to be the file's. Others are found from its uploads. */
  follow(addresses: readonly Buffer[]): void {
    for (const address of addresses) {
      if (this.addresses.size < CHUNKS_FOLLOWED_MAX) this.addresses.add(mapKey(address));
      else this.result.isSampled = true;
    }
  }

  async tell(): Promise<Story> {
    this.logs = (await this.source.manifest()).logs;
    await this.read('stamps', (header, event) => this.findUpload(header, event));
    await this.read('stamps', (header, event) => this.findChunks(header, event));
    await this.read(LEDGER, (header, event) => this.tellLedger(header, event));
    for (const { name } of this.logs.filter((log) => isNodeLog(log.name))) await this.tellNode(name);
    if (this.lines.length === 0)
      throw new Refusal('not_found', `No log mentions ${hex(this.reference)}. Check the reference.`);
    const story = this.lines
      .sort((one, other) => one.time.localeCompare(other.time))
      .map(({ time, log, index, what, count }) => ({
        time,
        log,
        index,
        what: what.replace('#', `${count} ${count === 1 ? 'chunk' : 'chunks'}`),
      }));
    return { ...this.result, chunks: this.addresses.size, story };
  }

  private findUpload(header: EntryHeader, event: SkepEvent): void {
    if (!('reference' in event) || event.type === 'TagAdvanced' || !event.reference.equals(this.reference))
      return;

    if (event.type !== 'UploadCompleted') {
      if (event.type === 'OwnerChunkWritten') this.follow([event.wrapped]);
      this.say(
        header,
        event.type === 'OwnerChunkWritten'
          ? `Its owner wrote chunk ${hex(event.wrapped)} to it.`
          : `It was ${event.type.toLowerCase()}.`,
      );
      return;
    }
    const { batchId, uploadId, size } = event;
    this.batches.add(hex(batchId));
    if (!uploadId.equals(NO_UPLOAD)) this.uploadIds.add(hex(uploadId));
    this.result.size = size;
    if (this.result.uploads.length < STORY_LINES_MAX)
      this.result.uploads.push({
        batchId: hex(batchId),
        owner: null,
        acceptedAt: new Date(header.time).toISOString(),
        issuer: hex0x(header.signer),
      });
    this.say(header, `An upload of ${size} bytes completed under batch ${hex(batchId)}.`);
  }

  private findChunks(header: EntryHeader, event: SkepEvent): void {
    if (event.type === 'UploadOpened' && this.uploadIds.has(hex(event.uploadId)))
      this.say(header, `Member ${hex(event.node)} began to take an upload.`);
    const given = slotsGivenBy(event as StampEvent);
    if (
      given &&
      (this.uploadIds.has(hex(given.uploadId)) || given.slots.at(-1)?.address.equals(this.reference))
    ) {
      this.batches.add(hex(given.batchId));
      this.follow(given.slots.map(({ address }) => address));
    }
    if (event.type === 'SlotsIssued')
      this.sayOf(
        header,
        event.overwritten,
        `Newer uploads took the slots of # in the mutable batch ${hex(event.batchId)}.`,
      );
  }

  private tellLedger(header: EntryHeader, event: SkepEvent): void {
    if (event.type === 'BatchExpired' && this.batches.has(hex(event.batchId))) {
      this.expired.add(hex(event.batchId));
      this.say(header, `Batch ${hex(event.batchId)} expired.`);
    }
    if (event.type === 'MemberLeft') this.gone.add(nodeLogName(event.overlay));
    if (event.type !== 'CommandApplied') return;
    for (const effect of event.effects) {
      if (effect.type === 'MemberRemoved') this.gone.add(nodeLogName(effect.overlay));
      if (!('batchId' in effect) || !this.batches.has(hex(effect.batchId))) continue;
      const [batch, sender] = [hex(effect.batchId), hex0x(event.sender)];
      if (effect.type === 'BatchToppedUp') this.say(header, `${sender} topped up batch ${batch}.`);
      if (effect.type !== 'BatchCreated') continue;
      for (const upload of this.result.uploads)
        if (upload.batchId === batch) upload.owner = hex0x(effect.owner);
      this.say(header, `${sender} bought batch ${batch} for ${hex0x(effect.owner)}.`);
    }
  }

  private async tellNode(log: string): Promise<void> {
    const overlay = hex(overlayOfNodeLog(log));
    const member = `Member ${overlay.slice(0, 16)}`;
    /** Each chunk whose bytes are there, and why it would be cache. */
    const present = new Map<string, string>();
    const mark = (addresses: Buffer[], why: string | null): void => {
      for (const address of addresses)
        why === null ? present.delete(mapKey(address)) : present.set(mapKey(address), why);
    };
    await this.read(log, (header, event) => {
      if (event.type === 'ChunksStored') {
        const { batchId, uploadId, slots } = event.postage;
        const addresses = slots.map(({ address }) => address);
        if (this.uploadIds.has(hex(uploadId))) this.follow(addresses);
        const why = this.expired.has(hex(batchId))
          ? 'their batch had expired'
          : 'no stamp or pin held them any more';
        mark(this.sayOf(header, addresses, `${member} stored #.`), why);
      } else if (event.type === 'ChunksSynced' && event.handedOver) {
        mark(
          this.sayOf(
            header,
            event.stampRefs.map(({ address }) => address),
            `${member} handed # over to their replicas.`,
          ),
          'it had handed them over',
        );
      } else if (event.type === 'ChunksFetched') {
        mark(
          this.sayOf(header, event.addresses, `${member} fetched # from others.`),
          'they were only copies',
        );
      } else if (event.type === 'ChunksLost') {
        mark(
          this.sayOf(
            header,
            event.chunks.map(({ address }) => address),
            `${member} found # damaged.`,
          ),
          null,
        );
      } else if (event.type === 'ChunksEvicted') {
        for (const [why, addresses] of groupBy(event.addresses, (address) => present.get(mapKey(address)))) {
          mark(
            this.sayOf(
              header,
              addresses,
              `${member} evicted # from its full cache: ${why ?? 'they were cache'}.`,
            ),
            null,
          );
        }
      }
    });
    if (present.size > 0 && !this.gone.has(log)) this.result.holders.push({ overlay, chunks: present.size });
  }

  /** Says it of those addresses that are the file's, and returns them. A run of the same becomes one line. */
  private sayOf(header: EntryHeader, addresses: Buffer[], what: string): Buffer[] {
    const ours = addresses.filter((address) => this.addresses.has(mapKey(address)));
    const last = this.lines.at(-1);
    if (last?.what === what && last.log === header.log) last.count += ours.length;
    else if (ours.length > 0) this.say(header, what, ours.length);
    return ours;
  }

  private say({ time, log, index }: EntryHeader, what: string, count = 0): void {
    if (this.lines.length < STORY_LINES_MAX)
      this.lines.push({ time: new Date(time).toISOString(), log, index, what, count });
  }

  private async read(prefix: string, visit: (header: EntryHeader, event: SkepEvent) => void): Promise<void> {
    for (const { name, messages } of this.logs.filter((log) => log.name.startsWith(prefix))) {
      for await (const { header, events } of entriesOf(this.source.log(name), 0, messages ?? 0))
        for (const event of events) visit(header, event);
    }
  }
}
