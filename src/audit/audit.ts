import { randomBytes } from 'node:crypto';
import { hex, hex0x } from '../base/bytes.ts';
import { at } from '../base/collections.ts';
import { Refusal } from '../base/refusal.ts';
import type { Value } from '../codec/codec.ts';
import type { NodeEvent } from '../events/localstore.ts';
import type { Checkpoint } from '../formats/transparency/signed-note.ts';
import type { EntryHeader, SignedEntry } from '../log/entry.ts';
import { isoTime } from '../log/entry-time.ts';
import { LogTree } from '../log/log-tree.ts';
import { LEDGER } from '../log/names.ts';
import type { Projection } from '../log/projection.ts';
import { Ledger } from '../projections/ledger/ledger.ts';
import { Localstore } from '../projections/localstore/localstore.ts';
import type { KindName, LOG_KINDS, ShardLog } from '../projections/log-kinds.ts';
import { logNamesOf, shardLogsOf } from '../projections/log-kinds.ts';
import { MessageShard } from '../projections/messages/message-shard.ts';
import { VaultShard } from '../projections/vaults/vault-shard.ts';
import { isCurrent } from '../rules/ledger/members.ts';
import type { Member } from '../rules/ledger/state.ts';
import type { KeyValueStore } from '../storage/key-value.ts';
import { checkBlanks } from './blank-check.ts';
import { auditExportedBytes, auditMemberBytes, damagedChunks } from './byte-audit.ts';
import type { Holdings } from './cross-check.ts';
import { CrossCheck } from './cross-check.ts';
import { FINDINGS_MAX, mismatches } from './findings.ts';
import { LedgerAudit } from './ledger-audit.ts';
import { type AuditOptions, LogAuditor, type LogChecks } from './log-auditor.ts';
import { LogTails } from './log-tails.ts';
import type { AuditSource, Manifest } from './manifest.ts';
import type { AuditReport, NodeReport } from './report.ts';
import { withScope } from './report.ts';
import { withScratchFolder, withScratchStore } from './scratch.ts';
import { ServerCheck } from './server-check.ts';
import { Tally } from './tally.ts';
import { VaultCheck } from './vault-check.ts';
import type { Due } from './witness-check.ts';
import { WitnessCheck } from './witness-check.ts';

/** By node log, chunks that the member did not have, and is said to have evicted since. */
type Evictions = Map<string, Buffer[]>;

type Outcome = {
  report: AuditReport;
  evictions: Evictions;
  holdings: Holdings | null;
  head: Checkpoint | null;
};

/**
 * Replays every log from genesis into scratch stores, and holds the results against one another and the
 * nodes' claims.
 */
export async function audit(source: AuditSource, options: AuditOptions = {}): Promise<AuditReport> {
  if (options.bytes && source.exported && !source.exported.frames())
    throw new Refusal(
      'not_found',
      'This export has no chunk bytes. Make it with --chunks, or leave --bytes out.',
    );
  if (options.bytes && !source.exported && !source.chunksOf)
    throw new Refusal('not_built', 'NATS holds no chunk bytes. Audit through a node, or leave --bytes out.');
  const { report, evictions, head } = await auditOnce(source, options);
  if (evictions.size === 0 || !head) return report;

  // The cluster went on while its bytes were read. Only the rules can tell that a missing chunk was free to go.
  const again = {
    genesis: head.genesis,
    since: { ...head, signatures: [] },
    ...(options.signal && { signal: options.signal }),
  };
  const known = new Set(report.findings.map((finding) => JSON.stringify(finding)));
  const later = (await auditOnce(source, again, evictions)).report.findings.filter(
    (finding) => !known.has(JSON.stringify(finding)),
  );
  return {
    ...report,
    ok: report.ok && later.length === 0,
    findings: [...report.findings, ...later].slice(0, FINDINGS_MAX),
  };
}

/** How many paid chunks an export with chunks lacks, also of those that went with removed members. */
export async function countUnexported(source: AuditSource): Promise<number> {
  return (await auditOnce(source, {})).holdings?.unexported ?? 0;
}

async function auditOnce(
  source: AuditSource,
  options: AuditOptions,
  mustBeGone: Evictions = new Map(),
): Promise<Outcome> {
  const [challenge, startedAt] = [randomBytes(32), Date.now()];
  const isAttesting = Boolean((options.policy ?? options.authorities) && source.attest);
  const beforeAttesting = isAttesting ? await source.manifest(challenge) : null;
  if (isAttesting) await source.attest?.({ isFresh: true });
  const auditor = new LogAuditor(source, await source.manifest(challenge), options);
  const later = source.exported ? null : await source.manifest();
  return withScratchFolder((folder) =>
    withScratchStore(async (store) => {
      const ledger = await Ledger.open(store);
      const crossCheck = new CrossCheck(auditor, new Tally(folder), store, ledger);
      return new Audit(auditor, store, ledger, crossCheck, {
        challenge,
        startedAt,
        beforeAttesting,
        later,
        mustBeGone,
      }).run();
    }),
  );
}

/** `beforeAttesting` and `later` describe the logs before and after the manifest that is audited. */
type Reading = {
  challenge: Buffer;
  startedAt: number;
  beforeAttesting: Manifest | null;
  later: Manifest | null;
  mustBeGone: Evictions;
};

class Audit {
  private readonly ledgerAudit: LedgerAudit;
  private readonly witnessCheck: WitnessCheck;
  private readonly vaultCheck: VaultCheck;
  private readonly serverCheck: ServerCheck;
  private readonly tails: LogTails;
  private readonly nodes: NodeReport[] = [];
  private readonly evictions: Evictions = new Map();
  private messages = 0;
  private messagesErased = 0;
  private chunksHashed = 0;

  constructor(
    private readonly auditor: LogAuditor,
    private readonly store: KeyValueStore,
    private readonly ledger: Ledger,
    private readonly crossCheck: CrossCheck,
    private readonly reading: Reading,
  ) {
    this.witnessCheck = new WitnessCheck(auditor, store, ledger);
    this.vaultCheck = new VaultCheck(auditor, store, ledger);
    this.ledgerAudit = new LedgerAudit(auditor, store, ledger, this.witnessCheck, this.vaultCheck);
    this.serverCheck = new ServerCheck(auditor, ledger, reading.challenge);
    this.tails = new LogTails(auditor, ledger, reading.later);
  }

  async run(): Promise<Outcome> {
    const { ledger, auditor } = this;
    const { findings, logs, manifest, options, source, times } = auditor;
    const isSound = await this.ledgerAudit.replay();
    const holdings = isSound ? await this.auditOtherLogs() : null;
    const attested = isSound ? await this.witnessCheck.conclude(this.dueForAttestation) : null;
    times.conclude();
    const results = {
      ok: findings.all.length === 0,
      genesis: ledger.size > 0 ? hex(ledger.genesis) : null,
      stateRoot: ledger.size > 0 ? hex0x(ledger.stateRoot) : null,
      entries: logs.reduce((sum, { entries }) => sum + entries, 0),
      asOf: isoTime(manifest.takenAt),
      since: options.since?.size ?? null,
      existedBy: attested?.time ? isoTime(attested.time) : null,
      attested: attested?.size ?? null,
      attestedBy: attested?.parties ?? [],
      messages: this.messages,
      messagesErased: this.messagesErased,
      versions: this.vaultCheck.figures.versions,
      erasures: this.vaultCheck.figures.erasures,
      erasuresPending: this.vaultCheck.figures.pending,
      entriesAhead: times.ahead,
      supply: this.ledgerAudit.supply,
      game: this.ledgerAudit.game,
      replication: holdings?.replication ?? null,
      chunksHashed: options.bytes ? this.chunksHashed : null,
      logs,
      nodes: this.nodes,
      findings: findings.all,
    };
    const circumstances = {
      options,
      source,
      holdings,
      isChallenged: Boolean(manifest.challenged),
      tailEntries: this.tails.entries,
      latestTime: auditor.latestTime,
    };
    const head = isSound
      ? {
          genesis: ledger.genesis,
          size: ledger.size,
          root: await new LogTree(this.store, LEDGER).root(ledger.size),
        }
      : null;
    return { report: withScope(results, circumstances), evictions: this.evictions, holdings, head };
  }

  /** A node was asked for a new checkpoint, and an export was attested up to its own. */
  private get dueForAttestation(): Due {
    const { beforeAttesting, startedAt } = this.reading;
    if (beforeAttesting) return { size: beforeAttesting.ledger.size + 1, after: startedAt };
    return { size: this.auditor.source.exported ? this.ledgerAudit.checkpointedSize : 0, after: null };
  }

  private async auditOtherLogs(): Promise<Holdings> {
    const { auditor, crossCheck, ledger, serverCheck } = this;
    for (const manifest of [auditor.manifest, this.reading.beforeAttesting])
      if (manifest) serverCheck.checkManifest(manifest);
    // Each fills the other's waits. Both must have ended before their stores are closed.
    const shards = this.auditShards();
    const halves = [shards, this.auditNodes(shards)];
    await Promise.allSettled(halves);
    await Promise.all(halves);
    serverCheck.checkEnds();
    this.tails.conclude();
    const order = logNamesOf(ledger, ledger.roster.all);
    auditor.logs.sort((one, other) => order.indexOf(one.name) - order.indexOf(other.name));
    auditor.findings.all.sort((one, other) => order.indexOf(one.log) - order.indexOf(other.log));
    const frames = auditor.source.exported?.frames();
    const findingsBefore = auditor.findings.all.length;
    if (frames) this.chunksHashed = await auditExportedBytes(auditor, frames, crossCheck.tally);
    // NATS can be audited with every node switched off. Then the report says that no member was heard.
    if (!auditor.source.isRelayed && !this.nodes.some(({ compared }) => compared))
      crossCheck.silentLogs.clear();
    return crossCheck.conclude({
      hasExportedBytes: Boolean(frames) && auditor.findings.all.length === findingsBefore,
    });
  }

  private async auditShards(): Promise<void> {
    const { store, ledger, crossCheck, vaultCheck } = this;
    // Every kind of log is replayed. These are what the report and the cross-check take from some of them.
    const checksOf = (
      shard: ShardLog,
    ): { [Kind in KindName]?: LogChecks<Value<(typeof LOG_KINDS)[Kind]['events']>> } => ({
      stamps: { check: (entry) => crossCheck.noteStamps(entry).finally(() => vaultCheck.noteShard(entry)) },
      vaults: {
        check: (entry) => crossCheck.noteVaults(entry, shard).finally(() => vaultCheck.noteShard(entry)),
      },
      messages: {
        check: ({ events }) => {
          for (const event of events) {
            if (event.type === 'MessagesErased') this.messagesErased += event.messages.length;
            else if (event.type !== 'GroupKeyShared') this.messages++;
          }
          return [];
        },
      },
    });
    let isWhole = true;
    for (const shard of shardLogsOf(ledger)) {
      const projection = shard.kind.open(store, ledger, shard.shard);
      if (!(await this.replay(store, projection, checksOf(shard)[shard.kindName] ?? {}))) isWhole = false;
      else if (projection instanceof MessageShard) await checkBlanks(this.auditor, projection, ledger);
      if (projection instanceof VaultShard) await crossCheck.noteVaultEnds(projection);
      await crossCheck.noteErasures(shard.log);
    }
    if (isWhole) await vaultCheck.conclude();
  }

  private async auditNodes(shardsReplayed: Promise<void>): Promise<void> {
    for (const member of this.ledger.roster.all)
      await withScratchStore((store) => this.auditNode(store, member, shardsReplayed));
  }

  private async auditNode(
    store: KeyValueStore,
    member: Member,
    shardsReplayed: Promise<void>,
  ): Promise<void> {
    const { auditor, crossCheck, ledger } = this;
    const localstore = await Localstore.open(store, ledger, member.overlay);
    const claim = this.serverCheck.claimOf(member);
    const figures = (): { chunks: number; gcSize: number; indexDigest: Buffer } => {
      const {
        totals: { chunks, gcSize },
        indexDigest,
      } = localstore;
      return { chunks, gcSize, indexDigest };
    };
    let compared = false;
    const checks: LogChecks<NodeEvent> = {
      claimedSize: claim?.size,
      check(entry) {
        crossCheck.noteNode(entry);
        if (entry.header.index + 1 !== claim?.size) return [];
        compared = true;
        return mismatches({ head: entry.hash, ...figures() }, claim);
      },
    };
    const isWhole = await this.replay(
      store,
      localstore,
      checks,
      (entry, header) => isCurrent(member) && crossCheck.noteTail(entry, header),
    );
    if (!isCurrent(member)) return;
    this.nodes.push({
      overlay: hex(member.overlay),
      ...figures(),
      indexDigest: hex(localstore.indexDigest),
      compared,
    });
    if (!compared) crossCheck.silentLogs.add(localstore.log);
    await shardsReplayed;
    await crossCheck.noteReserve(localstore);
    await this.vaultCheck.noteMember(localstore);
    await this.requireGone(localstore, member);
    if (!isWhole || !auditor.options.bytes || !auditor.source.chunksOf) return;
    const { sound, evicted } = await auditMemberBytes(auditor, localstore, member, {
      genesis: ledger.genesis,
      challenge: ledger.rulesVersion >= 2 ? this.reading.challenge : null,
      liveStamps: crossCheck.liveStamps,
      isAcknowledged: (upload) => crossCheck.isAcknowledged(upload),
    });
    this.chunksHashed += sound;
    if (evicted.length > 0) this.evictions.set(localstore.log, evicted);
  }

  private async requireGone(localstore: Localstore, { signer }: Member): Promise<void> {
    const { log, cursor } = localstore;
    const addresses = this.reading.mustBeGone.get(log) ?? [];
    const locations = await localstore.locate(addresses);
    const held = addresses.filter((_, index) => locations[index]?.cached === false);
    if (held.length > 0)
      this.auditor.findings.add(
        { log, index: (cursor?.size ?? 1) - 1, signer },
        damagedChunks(held.length, at(held, 0)),
      );
  }

  private async replay<Event extends { type: string }>(
    store: KeyValueStore,
    projection: Projection<Event>,
    checks: LogChecks<Event>,
    onTail?: (entry: SignedEntry, header: EntryHeader) => void,
  ): Promise<boolean> {
    const { log } = projection;
    const checkTime = this.ledgerAudit.timeCheckFor(log);
    const replayed = await this.auditor.replay(store, projection, this.ledger, {
      ...checks,
      check: async (entry) => [...((await checks.check?.(entry)) ?? []), ...(await checkTime(entry.header))],
    });
    if (replayed) await this.ledgerAudit.checkAnchors(replayed, await this.tails.read(log, onTail));
    else this.crossCheck.brokenLogs.add(log);
    return replayed !== null;
  }
}
