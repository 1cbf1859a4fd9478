import type { Logger } from 'pino';
import { at, collect, Turns } from '../../base/collections.ts';
import { asValue, isRefusal, quote, Refusal } from '../../base/refusal.ts';
import type { Archives } from '../../cluster/archives.ts';
import type { LedgerFollower } from '../../cluster/logs.ts';
import type { Peers } from '../../cluster/peers.ts';
import type { Messenger } from '../../cluster/protocol/endpoint.ts';
import { COLLECTOR, VALIDATOR } from '../../cluster/protocol/endpoints.ts';
import type { LedgerEvent } from '../../events/ledger.ts';
import { LOG_SLOTS } from '../../formats/ethereum/contracts.ts';
import type { SigningKey } from '../../formats/keys/identity.ts';
import { blankErased, signingBlanks } from '../../log/blanking.ts';
import { ChainCheck } from '../../log/chain-check.ts';
import { itemOf } from '../../log/log-archive.ts';
import { type LogMessage, StreamLog } from '../../log/stream-log.ts';
import type { Ledger } from '../../projections/ledger/ledger.ts';
import { kindOf, logNamesOf, writersOf } from '../../projections/log-kinds.ts';
import { archivedOf, logAddressOf, purgeOf, trimmedOf } from '../../rules/ledger/logs.ts';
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
  /** By log, so that a request to blank does not cross a round. */
  private readonly turns = new Turns();

  constructor(private readonly deps: ArchivingDeps) {}

  async round(signal: AbortSignal): Promise<void> {
    const { ledger, archives } = this.deps;
    let failure: Refusal | undefined;
    for (const log of logNamesOf(ledger, ledger.roster.all)) {
      const rank = this.rankFor(log);
      if (rank < 0) archives.incomplete.delete(log);
      if (rank < 0 && !archives.own.freezer.tableNames.includes(log)) continue;
      const work = async (): Promise<undefined> => {
        const { announced } = kindOf(log)?.erasing ? await purgeOf(ledger, log) : { announced: 0 };
        if (rank >= 0 || announced > 0) await this.keep(log, announced, signal);
        if (rank <= 0) await (rank === 0 ? this.trim(archives.log(log)) : this.release(log));
      };
      failure = (await this.turns.take(log, work).catch(asValue)) ?? failure;
    }
    const writeFailure = isRefusal(failure, 'internal', 'storage_full') ? failure : null;
    if (writeFailure && !archives.writeFailure)
      this.deps.logger.warn(`Old entries stay in NATS until they can be archived. ${writeFailure.message}`);
    archives.writeFailure = writeFailure;
    if (failure) throw failure;
  }

  /** Archives the log's first `messages` now, and blanks what they erase. Returns how many it can vouch for. */
  async blank(log: string, messages: number, signal: AbortSignal): Promise<number> {
    const { archives, ledger, ledgerRunner } = this.deps;
    await ledgerRunner.sync();
    if (!kindOf(log)?.erasing || !logNamesOf(ledger, []).includes(log))
      throw new Refusal('not_found', `There is no log ${quote(log)} whose events can be erased.`);
    await this.turns.take(log, async () => {
      if (this.rankFor(log) < 0 && !archives.own.freezer.tableNames.includes(log)) return;
      for (let before = -1; before < archives.own.length(log); ) {
        before = archives.own.length(log);
        await this.keep(log, messages, signal);
        if (archives.own.length(log) >= messages) return;
      }
      throw new Refusal(
        'unavailable',
        `This node could not archive the first ${messages} messages of log ${log}.`,
      );
    });
    return archives.confirmedLength(log);
  }

  /** The first `erasing` messages are copied however young they are, and what they erase is blanked. */
  private async keep(log: string, erasing: number, signal: AbortSignal): Promise<void> {
    const { archives, ledger, nodeKey } = this.deps;
    const { own } = archives;
    // What is copied again from elsewhere may not be blanked yet.
    if (erasing > 0 && (await own.blankedLength(log)) > own.length(log)) await own.setBlankedLength(log, 0);
    await this.scrub(log);
    await this.copy(archives.log(log), erasing, signal).catch(async (error) => {
      if (own.length(log) < (await trimmedOf(ledger, log))) archives.incomplete.add(log);
      throw error;
    });
    archives.incomplete.delete(log);
    if (own.syncedLength(log) < own.length(log)) await own.freezer.sync();
    if (erasing > 0) await this.carryOutErasures(log, erasing);
    const messages = own.syncedLength(log);
    const recorded = await ledger.read('logs', LOG_SLOTS.archived(log, nodeKey.address));
    if (this.rankFor(log) >= 0 && BigInt(messages) !== recorded)
      await this.record({ type: 'LogArchived', log, messages });
  }

  /** The proof that allows each blank is an erasure in the log's own chain, which names the event by its hash. */
  private async carryOutErasures(log: string, through: number): Promise<void> {
    const { ledger, nodeKey } = this.deps;
    const { own } = this.deps.archives;
    const [from, to, erasing] = [await own.blankedLength(log), own.length(log), kindOf(log)?.erasing];
    if (!erasing || from >= Math.min(through, to)) return;
    const [last = null] = await collect(own.read(log, Math.max(0, from - 1), from));
    const chain = new ChainCheck(log, writersOf(ledger, log), last);
    await blankErased(
      own,
      { log, from, to },
      { chain, erasing, makeBlanks: signingBlanks(log, erasing, nodeKey) },
    );
    await own.setBlankedLength(log, chain.verified);
  }

  private async copy(stream: StreamLog, wanted: number, signal: AbortSignal): Promise<void> {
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
    const owed = Math.max(wanted, await trimmedOf(ledger, log));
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
    const stream = archives.log(log);
    if (this.rankFor(log) >= 0 || (await stream.end()) < archives.own.length(log)) return;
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
    // A mended item may come from a copy that is not blanked yet.
    await archives.own.setBlankedLength(log, 0);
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

  /** Below 0 if this node is no archivist of the log. */
  private rankFor(log: string): number {
    return this.archivistsOf(log).findIndex(({ overlay }) => overlay.equals(this.deps.peers.overlay));
  }

  private archivistsOf(log: string): Member[] {
    return this.deps.ledger.roster.placement.replicasOf(logAddressOf(log));
  }

  private record(event: LedgerEvent): Promise<unknown> {
    return this.deps.messenger.ask(VALIDATOR.observe, { event });
  }
}
