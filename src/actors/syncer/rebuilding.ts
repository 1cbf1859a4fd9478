import { randomInt } from 'node:crypto';
import type { Logger } from 'pino';
import { Subject } from 'rxjs';
import { mapKey } from '../../base/bytes.ts';
import { at, slices } from '../../base/collections.ts';
import { isRefusal } from '../../base/refusal.ts';
import { counted } from '../../base/text/quantities.ts';
import type { Rebuilder } from '../../cluster/rebuilder.ts';
import { CODING_SINCE, type RootCopyDeps, rootCopiesAt } from '../../cluster/root-copies.ts';
import type { Chunk } from '../../formats/swarm/chunk.ts';
import { repairUnder } from '../../formats/swarm/redundancy/repair.ts';
import { counterpartOf } from '../../formats/swarm/redundancy/root-copy.ts';
import { isFound } from '../../formats/swarm/verified-chunks.ts';
import type { Localstore } from '../../projections/localstore/localstore.ts';
import { decodeChunk } from '../../projections/localstore/rows.ts';
import type { StampRef } from '../../rules/localstore/chunks.ts';
import { type SuspectFileDeps, suspectFiles } from './suspect-files.ts';

export type RebuildingDeps = RootCopyDeps &
  SuspectFileDeps & { logger: Logger; localstore: Localstore; rebuilder: Rebuilder };

const SUSPECTS_MAX = 20_000;
const STEP_CHUNKS = 256;
/** A pass rests this many times as long as it worked, so that chunks which are lost for good cost little. */
const REST_PER_WORK = 9;
/** Without new losses the wait for the next pass doubles between these. */
const [RETRY_MS_MIN, RETRY_MS_MAX] = [30_000, 86_400_000];
const READING = { cache: false, priority: 'low' } as const;

/** Makes again, from parities and copies of roots, the lost chunks that no member can give. */
export class Rebuilding {
  readonly offered = new Subject<void>();
  private waiting: Buffer[] = [];
  /** What the last pass could not rebuild. */
  private leftOver = new Set<string>();
  private retryMs = RETRY_MS_MIN;
  private restUntil = 0;
  private retryAt = 0;

  constructor(private readonly deps: RebuildingDeps) {}

  /** Of more than a pass can take it keeps a random sample, so that the hopeless never crowd out the rest. */
  async offer(pages: AsyncIterable<Buffer[]>): Promise<void> {
    const sample: Buffer[] = [];
    let count = 0;
    for await (const page of pages) {
      for (const address of page) {
        const place = ++count <= SUSPECTS_MAX ? count - 1 : randomInt(count);
        if (place < SUSPECTS_MAX) sample[place] = address;
      }
    }
    this.waiting = sample;
    if (sample.length > 0) this.offered.next();
  }

  async round(signal: AbortSignal): Promise<void> {
    const { waiting } = this;
    const startedAt = performance.now();
    if (waiting.length === 0 || startedAt < this.restUntil) return;
    this.waiting = [];
    // Before the upgrade no upload has parities, and an issuer of version 1 could not list files.
    if (this.deps.ledger.rulesVersion < CODING_SINCE) return;
    const hasNews = waiting.some((address) => !this.leftOver.has(mapKey(address)));
    if (!hasNews && startedAt < this.retryAt) return;

    const pass = new Pass(this.deps, signal);
    try {
      await pass.run(waiting);
    } catch (error) {
      if (!isRefusal(error, 'storage_full')) throw error;
      this.deps.logger.warn(`Damaged chunks were rebuilt, but cannot be stored. ${error.message}`);
    } finally {
      const endedAt = performance.now();
      // Only work that was in vain calls for a rest.
      this.restUntil = pass.lost.size > 0 ? endedAt + (endedAt - startedAt) * REST_PER_WORK : 0;
    }
    this.leftOver = new Set(pass.lost.keys());
    this.retryMs = hasNews ? RETRY_MS_MIN : Math.min(2 * this.retryMs, RETRY_MS_MAX);
    this.retryAt = performance.now() + this.retryMs;
    if (pass.rebuilt > 0)
      this.deps.logger.info(`Rebuilt ${counted(pass.rebuilt, 'damaged chunk')} that no read had mended.`);
  }
}

/** One search for the files of some lost chunks. It ends as soon as none of them is lost. */
class Pass {
  readonly lost = new Map<string, readonly StampRef[]>();
  rebuilt = 0;

  constructor(
    private readonly deps: RebuildingDeps,
    private readonly signal: AbortSignal,
  ) {}

  async run(addresses: Buffer[]): Promise<void> {
    for (const some of slices(addresses, STEP_CHUNKS)) {
      if (this.signal.aborted) return;
      await this.fromCounterparts(await this.noteLost(some));
    }
    const stampRefs = [...this.lost.values()].flat();
    for await (const reference of suspectFiles(this.deps, stampRefs)) {
      if (this.signal.aborted) return;
      await this.fromParities(reference);
      if (this.lost.size === 0) return;
    }
  }

  /** Returns those that are still lost. A read may have mended some, and an erasure removed them. */
  private async noteLost(addresses: Buffer[]): Promise<Buffer[]> {
    const locations = await this.deps.localstore.locate(addresses);
    return addresses.filter((address, index) => {
      const location = locations[index];
      if (location?.slot !== null) return false;
      this.lost.set(mapKey(address), decodeChunk(location.row, 0).stampRefs);
      return true;
    });
  }

  /** A root and its copy give each other, with no key and no walk. */
  private async fromCounterparts(addresses: Buffer[]): Promise<void> {
    const others = (await rootCopiesAt(this.deps, addresses)).flatMap((record, index) =>
      record ? [record.root.equals(at(addresses, index)) ? record.copy : record.root] : [],
    );
    if (others.length === 0) return;
    const { find, hasher } = this.deps.rebuilder.sources(READING);
    const found = (await find(others)).filter((read) => isFound(read));
    await this.store(await Promise.all(found.map((chunk) => counterpartOf(chunk, hasher))));
  }

  /** A file that cannot be walked, as an encrypted one without its key, must not keep the next from its turn. */
  private async fromParities(reference: Buffer): Promise<void> {
    const options = {
      ...this.deps.rebuilder.sources(READING),
      isSuspect: (address: Buffer): boolean => this.lost.has(mapKey(address)),
      skipsUncoded: true,
    };
    const repairs = repairUnder(reference, options);
    while (this.lost.size > 0 && !this.signal.aborted) {
      const step = await repairs.next().catch((error) => (isRefusal(error) ? null : Promise.reject(error)));
      if (!step || step.done) return;
      await this.store(step.value.rebuilt);
    }
    await repairs.return(undefined);
  }

  private async store(chunks: Chunk[]): Promise<void> {
    if (chunks.length === 0) return;
    await this.deps.rebuilder.store(chunks, READING);
    for (const { address } of chunks) this.rebuilt += Number(this.lost.delete(mapKey(address)));
  }
}
