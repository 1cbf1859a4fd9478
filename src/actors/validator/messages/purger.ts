import { hex } from '../../../base/bytes.ts';
import { collect, mapAhead, Turns } from '../../../base/collections.ts';
import { asValue, Refusal } from '../../../base/refusal.ts';
import type { Shard } from '../../../cluster/logs.ts';
import type { ReplyOf, RequestOf } from '../../../cluster/protocol/endpoint.ts';
import { COLLECTOR } from '../../../cluster/protocol/endpoints.ts';
import type { MESSAGES } from '../../../cluster/protocol/messages.ts';
import { canStore } from '../../../cluster/protocol/roles.ts';
import { StreamLog } from '../../../log/stream-log.ts';
import { logAddressOf, purgeOf, trimmedOf } from '../../../rules/ledger/logs.ts';
import type { MessageDeps } from './shards.ts';
import { shardNamed } from './shards.ts';

type Outcome = ReplyOf<typeof MESSAGES.purge>;

/** Writes to the log wait while the archivists copy its last entries, so those must be few and the wait short. */
const ENTRIES_WHILE_PAUSED_MAX = 256;
const ASK_WHILE_PAUSED = { ...COLLECTOR.blank, timeoutMs: 3000 };
const ROUNDS_MAX = 8;
const ASKS_AT_ONCE = 16;

/**
 * Takes erased messages out of the archives and out of NATS. A purge of part of a stream leaves the bytes in the
 * server's block files, so the log is archived through its head, and the whole stream is purged.
 */
export class Purger {
  private readonly turns = new Turns();

  constructor(private readonly deps: MessageDeps) {}

  /** Finishes what a crash, an absent archivist or an erasure by age has left, in the logs that this node serves. */
  async round(): Promise<void> {
    const { ledger, logs, servers } = this.deps;
    for (const shard of ledger.rulesVersion < 2 ? [] : await logs.shardsOf('messages')) {
      const { log } = shard.state;
      if (!servers.isServedHere(log) || !(await this.announce(shard))) continue;
      await this.turns.take(log, () => this.purgeIfDue(shard));
    }
  }

  /** It also asks the members that are no archivists of the log, since they may have been. */
  async purge(log: string): Promise<Outcome> {
    const { ledger, ledgerRunner, peers } = this.deps;
    const shard = await shardNamed(this.deps, log);
    await Promise.all([ledgerRunner.sync(), shard.runner.sync()]);
    await this.announce(shard);
    const { announced: messages } = await purgeOf(ledger, log);
    const storing = ledger.roster.current.filter(({ overlay }) => canStore(peers.rolesOf(overlay)));
    const members = mapAhead(storing, ASKS_AT_ONCE, async ({ overlay }) => {
      const reply = await this.ask(overlay, COLLECTOR.blank, { log, messages }).catch(asValue);
      return reply instanceof Refusal
        ? { overlay, problem: reply.message, isAway: reply.reason === 'no_responder', hasOldCopies: false }
        : { overlay, problem: null, isAway: false, hasOldCopies: reply.hasOldCopies };
    });
    const answers = await collect(members);
    const failure = await this.turns.take(log, () => this.purgeIfDue(shard)).catch(asValue);
    return { members: answers, problem: failure ? failure.message : null };
  }

  /** Every node follows the ledger, so that is where an archivist that was away learns of it. True if a purge is due. */
  private async announce({ state, runner }: Shard<'messages'>): Promise<boolean> {
    const { ledger, ledgerRunner } = this.deps;
    const { log } = state;
    const index = await state.lastErasure();
    if (index === null) return false;
    const messages = (await runner.tree.leaf(index)).position + 1;
    if (messages > (await purgeOf(ledger, log)).announced)
      await ledgerRunner.submit(async (draft) =>
        messages > (await purgeOf(await draft.state(), log)).announced
          ? { type: 'PurgeAnnounced', log, messages }
          : null,
      );
    return isDue(await purgeOf(ledger, log));
  }

  private async purgeIfDue({ runner }: Shard<'messages'>): Promise<undefined> {
    const { ledger, ledgerRunner, messenger } = this.deps;
    const stream = new StreamLog(messenger.bus, runner.log.name);
    const log = stream.name;
    const { announced } = await purgeOf(ledger, log);
    for (let rounds = 0; (await purgeOf(ledger, log)).purged < announced; rounds++) {
      if (rounds === ROUNDS_MAX)
        throw new Refusal(
          'unavailable',
          `Log ${log} grows faster than it is archived. The purge is tried again.`,
        );
      const held = await this.trimArchived(stream, COLLECTOR.blank);
      if ((await stream.end()) - held > ENTRIES_WHILE_PAUSED_MAX) continue;
      const messages = await runner.inTurn(async () => {
        const trimmed = await this.trimArchived(stream, ASK_WHILE_PAUSED);
        // If another member has appended meanwhile, the purge was only partial.
        return trimmed === (await stream.end()) ? trimmed : null;
      });
      if (messages === null) continue;
      await ledgerRunner.submit(async (draft) => {
        const purge = await purgeOf(await draft.state(), log);
        return isDue(purge) && messages > purge.purged ? { type: 'LogPurged', log, messages } : null;
      });
    }
  }

  /** Has the log archived up to its end, and drops from the stream what every archivist holds. Returns how much. */
  private async trimArchived(stream: StreamLog, endpoint: typeof COLLECTOR.blank): Promise<number> {
    const { ledger, ledgerRunner } = this.deps;
    const [log, end] = [stream.name, await stream.end()];
    const archivists = ledger.roster.placement.replicasOf(logAddressOf(log));
    const replies = await Promise.all(
      archivists.map(({ overlay }) => this.ask(overlay, endpoint, { log, messages: end })),
    );
    const messages = Math.min(end, ...replies.map((reply) => reply.messages));
    if (archivists.length === 0 || messages === 0)
      throw new Refusal('unavailable', `Not every archive of log ${log} is sound. See "skep doctor".`);
    await ledgerRunner.sync();
    await ledgerRunner.submit(async (draft) =>
      messages > (await trimmedOf(await draft.state(), log)) ? { type: 'LogTrimmed', log, messages } : null,
    );
    // Every archivist has read these back from synced files, and the ledger now allows the gap.
    await stream.stream.trim(messages);
    return messages;
  }

  private async ask(
    overlay: Buffer,
    endpoint: typeof COLLECTOR.blank,
    request: RequestOf<typeof COLLECTOR.blank>,
  ): Promise<ReplyOf<typeof COLLECTOR.blank>> {
    const { peers } = this.deps;
    const reply = peers.isWorthAsking(overlay)
      ? await peers.ask(overlay, endpoint, request).catch(asValue)
      : null;
    if (reply && !(reply instanceof Refusal)) return reply;
    const isAway = reply === null || reply.reason === 'no_responder';
    const problem = isAway ? 'is away' : `cannot rewrite its archive. ${reply.message.replace(/\.$/, '')}`;
    throw new Refusal(isAway ? 'no_responder' : 'unavailable', `Member ${hex(overlay)} ${problem}.`);
  }
}

function isDue({ announced, purged }: { announced: number; purged: number }): boolean {
  return purged < announced;
}
