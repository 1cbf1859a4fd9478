import { Refusal } from '../../base/refusal.ts';
import { erasureBacklogOf } from '../../cluster/erasures.ts';
import type { LocalChunks } from '../../cluster/local-chunks.ts';
import { VALIDATOR } from '../../cluster/protocol/endpoints.ts';
import type { SettlementDeps } from './settlement.ts';
import { dropReleasedUploads, dropRemovedPins, reportProgress, settleUploads } from './settlement.ts';

export type ReleasesDeps = SettlementDeps & { chunks: LocalChunks };

/** Frees what uploads, pins and vaults no longer hold, and carries out erasures, one round at a time. */
export class Releases {
  private unpinsSeen = 0;
  private turn: Promise<unknown> = Promise.resolve();

  constructor(private readonly deps: ReleasesDeps) {}

  /** It covers all that the ledger announces at the time of the call. */
  round(signal: AbortSignal): Promise<void> {
    const round = this.turn.then(() => this.work(signal));
    this.turn = round.catch(() => {});
    return round;
  }

  private async work(signal: AbortSignal): Promise<void> {
    const { deps } = this;
    const backlog = await erasureBacklogOf(deps);
    // The chunks are marked first, so that their slots are overwritten as they are freed.
    for (const { log, finished, announced } of backlog)
      for (let number = finished; number < announced && !signal.aborted; number++)
        await this.markErased(log, number);
    this.unpinsSeen = await dropRemovedPins(deps, this.unpinsSeen);
    await dropReleasedUploads(deps);
    await settleUploads(deps, signal);
    if (signal.aborted) throw new Refusal('unavailable', 'The collector was stopped. Try again shortly.');

    if (backlog.length > 0) await deps.chunks.wipe();
    for (const { log, announced: count } of backlog)
      await reportProgress(deps, { type: 'ErasuresFinished', log, count });
    if (deps.chunks.suspension && (await erasureBacklogOf(deps)).length === 0) deps.chunks.suspension = null;
  }

  private async markErased(log: string, number: number): Promise<void> {
    let page = 0;
    while ((await this.deps.messenger.ask(VALIDATOR.erase, { log, number, page })).found) page++;
  }
}
