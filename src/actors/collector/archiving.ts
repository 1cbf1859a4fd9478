import type { Logger } from 'pino';
import { at, collect } from '../../base/collections.ts';
import { asValue, isRefusal, type Refusal } from '../../base/refusal.ts';
import type { Archives } from '../../cluster/archives.ts';
import type { LedgerFollower } from '../../cluster/logs.ts';
import type { Peers } from '../../cluster/peers.ts';
import type { Messenger } from '../../cluster/protocol/endpoint.ts';
import { COLLECTOR, VALIDATOR } from '../../cluster/protocol/endpoints.ts';
import type { LedgerEvent } from '../../events/ledger.ts';
import { LOG_SLOTS } from '../../formats/ethereum/contracts.ts';
import type { SigningKey } from '../../formats/keys/identity.ts';
import { ChainCheck } from '../../log/chain-check.ts';
import { itemOf } from '../../log/log-archive.ts';
import { type LogMessage, StreamLog } from '../../log/stream-log.ts';
import type { Ledger } from '../../projections/ledger/ledger.ts';
import { logNamesOf, writersOf } from '../../projections/log-kinds.ts';
import { archivedOf, logAddressOf, trimmedOf } from '../../rules/ledger/logs.ts';
import type { Member } from '../../rules/ledger/state.ts';

export type ArchivingDeps = {
  logger: Logger;
  messenger: Messenger;
  ledger: Ledger;
  ledgerRunner: LedgerFollower;
  peers: Peers;
  archives: Archives;
  nodeKey: SigningKey;
  archiveAfterMs: number;
  archiveStep: number;
};

/** A round ends after this many, so that a long log holds up no other. */
const MESSAGES_PER_ROUND_MAX = 100_000;
const SCRUB_ITEMS = 1000;

/** Moves old entries from streams into the archives of the members nearest to each log. */
export class Archivist {
  private readonly scrubbed = new Map<string, number>();

  constructor(private readonly deps: ArchivingDeps) {}

  async round(signal: AbortSignal): Promise<void> {
    const { ledger, peers, archives } = this.deps;
    let failure: Refusal | undefined;
    for (const log of logNamesOf(ledger, ledger.roster.all)) {
      const rank = this.archivistsOf(log).findIndex(({ overlay }) => overlay.equals(peers.overlay));
      if (rank < 0) archives.incomplete.delete(log);
      const work =
        rank >= 0
          ? this.keep(log, rank === 0, signal)
          : archives.own.freezer.tableNames.includes(log)
            ? this.release(log)
            : null;
      failure = (await work?.catch(asValue)) ?? failure;
    }
    const writeFailure = isRefusal(failure, 'internal', 'storage_full') ? failure : null;
    if (writeFailure && !archives.writeFailure)
      this.deps.logger.warn(`Old entries stay in NATS until they can be archived. ${writeFailure.message}`);
    archives.writeFailure = writeFailure;
    if (failure) throw failure;
  }

  private async keep(log: string, isFirst: boolean, signal: AbortSignal): Promise<undefined> {
    const { archives, ledger, nodeKey } = this.deps;
    await this.scrub(log);
    const stream = archives.log(log);
    await this.copy(stream, signal).catch(async (error) => {
      if (archives.own.length(log) < (await trimmedOf(ledger, log))) archives.incomplete.add(log);
      throw error;
    });
    archives.incomplete.delete(log);
    if (archives.own.syncedLength(log) < archives.own.length(log)) await archives.own.freezer.sync();
    const messages = archives.own.syncedLength(log);
    if (BigInt(messages) !== (await ledger.read('logs', LOG_SLOTS.archived(log, nodeKey.address))))
      await this.record({ type: 'LogArchived', log, messages });
    if (isFirst) await this.trim(stream);
  }

  private async copy(stream: StreamLog, signal: AbortSignal): Promise<void> {
    const {
      archives: { own },
      ledger,
      messenger,
      archiveAfterMs,
      archiveStep,
    } = this.deps;
    const log = stream.name;
    const [from, end] = [own.length(log), await stream.end()];
    // What has left the stream must be copied at once, however little or young it is.
    const owed = await trimmedOf(ledger, log);
    // A message that NATS took while its clock was far ahead must not hold up the log until that time.
    const isDue = ({ position, receivedAt }: LogMessage): boolean =>
      position <= owed || Math.abs(messenger.bus.clock.now() - receivedAt) >= archiveAfterMs;
    if (
      from >= owed &&
      (end < from + archiveStep ||
        !(await collect(stream.read(from + archiveStep - 1, from + archiveStep))).every(isDue))
    )
      return;

    const chain = new ChainCheck(log, writersOf(ledger, log), await own.last(log));
    async function* due(): AsyncGenerator<LogMessage> {
      for await (const message of stream.read(from, Math.min(end, from + MESSAGES_PER_ROUND_MAX))) {
        if (signal.aborted || !isDue(message)) return;
        yield message;
      }
    }
    try {
      await own.append(log, due());
      // It is the copy on disk that is verified.
      for await (const message of own.read(log, from, own.length(log))) chain.add(message);
    } finally {
      // What goes was appended in this round, so nobody has been told of it.
      await own.freezer.truncateHead(log, chain.verified);
      await own.freezer.sync();
    }
  }

  /** The ledger's word is not enough to drop anything: each archivist must say that it has them now. */
  private async trim(stream: StreamLog): Promise<void> {
    const { ledger } = this.deps;
    const log = stream.name;
    // The last archived entry stays, so that a stream is never empty.
    const recorded = await archivedOf(ledger, ledger.roster.placement, log);
    if (recorded - 1 <= stream.start) return;
    const messages = Math.min(recorded, await this.heldByAll(log)) - 1;
    if (messages <= stream.start) return;
    if (messages > (await trimmedOf(ledger, log))) await this.record({ type: 'LogTrimmed', log, messages });
    // Every archivist has read these back from synced files, and the ledger now allows the gap.
    await stream.stream.trim(messages);
  }

  /** Another member has taken this one's place. */
  private async release(log: string): Promise<undefined> {
    const { archives, ledger, ledgerRunner } = this.deps;
    await ledgerRunner.sync();
    const isStillOurs = this.archivistsOf(log).some(({ overlay }) => overlay.equals(this.deps.peers.overlay));
    const stream = archives.log(log);
    if (isStillOurs || (await stream.end()) < archives.own.length(log)) return;
    if ((await this.heldByAll(log)) < Math.max(stream.start, await trimmedOf(ledger, log))) return;
    // Each of its messages is either still in the stream, or synced in the archive of every archivist.
    await archives.own.freezer.remove(log);
    archives.damaged.delete(log);
  }

  /** Rereads a little in each round, and mends what is damaged from the stream or another archive. */
  private async scrub(log: string): Promise<void> {
    const { archives, messenger, logger } = this.deps;
    const from = (this.scrubbed.get(log) ?? 0) % Math.max(1, archives.own.length(log));
    this.scrubbed.set(log, from + Math.max(1, (await archives.readOwn(log, from, SCRUB_ITEMS)).length));
    if (!archives.damaged.has(log)) return;
    const { stream } = new StreamLog(messenger.bus, log);
    await archives.own.freezer.migrate(log, async (item, position) => {
      if (item) return item;
      const stored = await stream.get(position + 1);
      return stored ? itemOf({ ...stored, position }) : at(await archives.fetch(log, position, 1), 0);
    });
    archives.damaged.delete(log);
    logger.warn(`The archive of log ${log} was damaged, and is mended.`);
  }

  private async heldByAll(log: string): Promise<number> {
    const replies = await Promise.all(
      this.archivistsOf(log).map(({ overlay }) => this.deps.peers.ask(overlay, COLLECTOR.archived, { log })),
    );
    return replies.length > 0 ? Math.min(...replies.map(({ messages }) => messages)) : 0;
  }

  private archivistsOf(log: string): Member[] {
    return this.deps.ledger.roster.placement.replicasOf(logAddressOf(log));
  }

  private record(event: LedgerEvent): Promise<unknown> {
    return this.deps.messenger.ask(VALIDATOR.observe, { event });
  }
}
