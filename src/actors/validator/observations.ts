import type { Logger } from 'pino';
import { ignoreElements, merge, type Observable, tap } from 'rxjs';
import { hex, mapKey } from '../../base/bytes.ts';
import { at, slices } from '../../base/collections.ts';
import { counted } from '../../base/text/quantities.ts';
import type { LocalChunks, Located } from '../../cluster/local-chunks.ts';
import type { NodeRunner } from '../../cluster/logs.ts';
import type { Messenger } from '../../cluster/protocol/endpoint.ts';
import type { Tally } from '../../cluster/tallies.ts';
import { talliesFor } from '../../cluster/tallies.ts';
import type { NodeEvent } from '../../events/localstore.ts';
import { RUN_SLOTS_MAX } from '../../formats/swarm/stamp.ts';
import { UnsettledAppend } from '../../log/append.ts';
import { isCache } from '../../rules/localstore/chunks.ts';

export type ObservationDeps = {
  logger: Logger;
  messenger: Messenger;
  chunks: LocalChunks;
  nodeRunner: NodeRunner;
};

/** Past this many waiting, more are let go: a missed use ages a chunk, and damage shows again. */
const WAITING_MAX = 100_000;

/** What reads and peers have shown, gathered so that it takes few events. */
export class Observations {
  private readonly touched = new Map<string, Buffer>();
  private readonly damaged = new Map<string, Located>();
  private readonly accounts = new Map<string, NodeEvent<'PeerAccounted'>>();

  constructor(private readonly deps: ObservationDeps) {}

  gather(): Observable<never> {
    const { chunks, messenger } = this.deps;
    return merge(
      chunks.touched.pipe(tap((addresses) => note(this.touched, addresses, (address) => address))),
      chunks.damaged.pipe(tap((located) => note(this.damaged, located, ({ address }) => address))),
      talliesFor(messenger).pipe(tap((tally) => this.addUp(tally))),
    ).pipe(ignoreElements());
  }

  isTouched(address: Buffer): boolean {
    return this.touched.has(mapKey(address));
  }

  async recordDamage(): Promise<void> {
    const { nodeRunner, chunks, logger } = this.deps;
    await drain(this.damaged, async (reported) => {
      const event = await nodeRunner.submit(async ({ space }) => {
        await space.chunks.load(reported.map(({ address }) => address));
        const current = reported.filter(({ address, slot }) => space.chunks.get(address)?.slot === slot);
        // The slot may have been freed and filled with a good copy since the report.
        const verified = await chunks.verify(current);
        const lost = current
          .filter((_, index) => !verified[index])
          .map(({ address, slot }) => ({ address, slot }));
        return lost.length > 0 ? ({ type: 'ChunksLost', chunks: lost } as const) : null;
      });
      if (event)
        logger.warn(
          `${counted(event.chunks.length, 'chunk is', 'chunks are')} damaged on disk, such as ${hex(at(event.chunks, 0).address)}.`,
        );
    });
  }

  async recordUse(): Promise<void> {
    const { nodeRunner } = this.deps;
    await drain(this.touched, (touched) =>
      nodeRunner.submit(async ({ space: { chunks } }) => {
        await chunks.load(touched);
        const addresses = touched.filter((address) => {
          const chunk = chunks.get(address);
          return chunk && isCache(chunk);
        });
        return addresses.length > 0 ? ({ type: 'ChunksAccessed', addresses } as const) : null;
      }),
    );
    const recordings = [...this.accounts].map(async ([name, account]) => {
      this.accounts.delete(name);
      await nodeRunner
        .submit(() => account)
        .catch((error) => {
          if (!(error instanceof UnsettledAppend)) this.addUp(account);
          throw error;
        });
    });
    await Promise.all(recordings);
  }

  private addUp({ peer, earned, spent, faults }: Tally): void {
    const sum = this.accounts.get(mapKey(peer)) ?? { earned: 0, spent: 0, faults: 0 };
    this.accounts.set(mapKey(peer), {
      type: 'PeerAccounted',
      peer,
      earned: sum.earned + earned,
      spent: sum.spent + spent,
      faults: sum.faults + faults,
    });
  }
}

function note<T>(waiting: Map<string, T>, items: T[], addressOf: (item: T) => Buffer): void {
  if (waiting.size < WAITING_MAX) for (const item of items) waiting.set(mapKey(addressOf(item)), item);
}

/** Items stay until they are recorded, so that the collector still sees them meanwhile. */
async function drain<T>(waiting: Map<string, T>, record: (items: T[]) => Promise<unknown>): Promise<void> {
  for (const entries of slices([...waiting], RUN_SLOTS_MAX)) {
    await record(entries.map(([, item]) => item));
    for (const [name, item] of entries) if (waiting.get(name) === item) waiting.delete(name);
  }
}
