import { hex, hex0x } from '../base/bytes.ts';
import { Refusal } from '../base/refusal.ts';
import type { Value } from '../codec/codec.ts';
import type { Projection } from '../log/projection.ts';
import { Ledger } from '../projections/ledger/ledger.ts';
import { Localstore } from '../projections/localstore/localstore.ts';
import type { KindName, LOG_KINDS } from '../projections/log-kinds.ts';
import { logNamesOf, shardLogsOf } from '../projections/log-kinds.ts';
import { isCurrent } from '../rules/ledger/members.ts';
import type { Member } from '../rules/ledger/state.ts';
import type { KeyValueStore } from '../storage/key-value.ts';
import { auditExportedBytes, auditMemberBytes } from './byte-audit.ts';
import { CrossCheck, type Replication } from './cross-check.ts';
import { type Finding, mismatches } from './findings.ts';
import { LedgerAudit } from './ledger-audit.ts';
import { type AuditOptions, LogAuditor, type LogChecks, type LogReport } from './log-auditor.ts';
import type { AuditSource } from './manifest.ts';
import { withScratchFolder, withScratchStore } from './scratch.ts';
import { Tally } from './tally.ts';

/** `compared` is false for a node that did not answer, whose log was replayed all the same. */
export type NodeReport = {
  overlay: string;
  gcSize: number;
  chunks: number;
  indexDigest: string;
  compared: boolean;
};

export type AuditReport = {
  ok: boolean;
  genesis: string | null;
  stateRoot: string | null;
  entries: number;
  /** The cluster's time when its logs were read. */
  asOf: string;
  /** The size of the saved checkpoint that the history was held against. */
  since: number | null;
  messages: number;
  /**
   * How many entries were dated ahead of the NATS server's clock, which therefore does not confirm their
   * time.
   */
  entriesAhead: number;
  replication: Replication | null;
  /** Null unless bytes were asked for. */
  chunksHashed: number | null;
  logs: LogReport[];
  nodes: NodeReport[];
  findings: Finding[];
};

/**
 * Replays every log from genesis into scratch stores, and holds the results against one another and the
 * nodes' claims.
 */
export async function audit(source: AuditSource, options: AuditOptions = {}): Promise<AuditReport> {
  if (options.bytes && source.exported && !source.exported.frames()) {
    throw new Refusal(
      'not_found',
      'This export has no chunk bytes. Make it with --chunks, or leave --bytes out.',
    );
  }
  if (options.bytes && !source.exported && !source.chunksOf)
    throw new Refusal('not_built', 'NATS holds no chunk bytes. Audit through a node, or leave --bytes out.');
  const auditor = new LogAuditor(source, await source.manifest(), options);
  return withScratchFolder((folder) =>
    withScratchStore(async (store) => {
      const ledger = await Ledger.open(store);
      return new Audit(
        auditor,
        store,
        ledger,
        new CrossCheck(auditor, new Tally(folder), store, ledger),
      ).run();
    }),
  );
}

class Audit {
  private readonly ledgerAudit: LedgerAudit;
  private readonly nodes: NodeReport[] = [];
  private messages = 0;
  private chunksHashed = 0;

  constructor(
    private readonly auditor: LogAuditor,
    private readonly store: KeyValueStore,
    private readonly ledger: Ledger,
    private readonly crossCheck: CrossCheck,
  ) {
    this.ledgerAudit = new LedgerAudit(auditor, store, ledger);
  }

  async run(): Promise<AuditReport> {
    const {
      ledger,
      auditor: { findings, logs, manifest, options, times },
    } = this;
    const replication = (await this.ledgerAudit.replay()) ? await this.auditOtherLogs() : null;
    times.conclude();
    return {
      ok: findings.all.length === 0,
      genesis: ledger.size > 0 ? hex(ledger.genesis) : null,
      stateRoot: ledger.size > 0 ? hex0x(ledger.stateRoot) : null,
      entries: logs.reduce((sum, { entries }) => sum + entries, 0),
      asOf: new Date(Math.min(manifest.takenAt, 8e15)).toISOString(),
      since: options.since?.size ?? null,
      messages: this.messages,
      entriesAhead: times.ahead,
      replication,
      chunksHashed: options.bytes ? this.chunksHashed : null,
      logs,
      nodes: this.nodes,
      findings: findings.all,
    };
  }

  private async auditShards(): Promise<void> {
    const { store, ledger, crossCheck } = this;
    // Every kind of log is replayed. These are what the report and the cross-check take from some of them.
    const checks: { [Kind in KindName]?: LogChecks<Value<(typeof LOG_KINDS)[Kind]['events']>> } = {
      stamps: { check: (entry) => crossCheck.noteStamps(entry) },
      messages: {
        check: ({ events }) => {
          this.messages += events.length;
          return [];
        },
      },
    };
    for (const { kind, kindName, shard } of shardLogsOf(ledger))
      await this.replay(store, kind.open(store, ledger, shard), checks[kindName] ?? {});
  }

  private async auditNodes(): Promise<void> {
    for (const member of this.ledger.roster.all)
      await withScratchStore((store) => this.auditNode(store, member));
  }

  private async auditOtherLogs(): Promise<Replication> {
    const { auditor, crossCheck, ledger } = this;
    // Each fills the other's waits. Both must have ended before their stores are closed.
    const halves = [this.auditShards(), this.auditNodes()];
    await Promise.allSettled(halves);
    await Promise.all(halves);
    const order = logNamesOf(ledger, ledger.roster.all);
    auditor.logs.sort((one, other) => order.indexOf(one.name) - order.indexOf(other.name));
    auditor.findings.all.sort((one, other) => order.indexOf(one.log) - order.indexOf(other.log));
    const frames = auditor.source.exported?.frames();
    const findingsBefore = auditor.findings.all.length;
    if (frames) this.chunksHashed = await auditExportedBytes(auditor, frames, crossCheck.tally);
    return crossCheck.conclude({
      hasExportedBytes: Boolean(frames) && auditor.findings.all.length === findingsBefore,
    });
  }

  private async auditNode(store: KeyValueStore, member: Member): Promise<void> {
    const { auditor, crossCheck } = this;
    const localstore = await Localstore.open(store, this.ledger, member.overlay);
    const claim = auditor.manifest.logs.find(({ name }) => name === localstore.log)?.claim;
    const figures = (): { chunks: number; gcSize: number; indexDigest: Buffer } => {
      const {
        totals: { chunks, gcSize },
        indexDigest,
      } = localstore;
      return { chunks, gcSize, indexDigest };
    };
    let compared = false;
    const isWhole = await this.replay(store, localstore, {
      claimedSize: claim?.size,
      check(entry) {
        crossCheck.noteNode(entry);
        if (entry.header.index + 1 !== claim?.size) return [];
        compared = true;
        return mismatches({ head: entry.hash, ...figures() }, claim);
      },
    });
    if (!isCurrent(member)) return;
    this.nodes.push({
      overlay: hex(member.overlay),
      ...figures(),
      indexDigest: hex(localstore.indexDigest),
      compared,
    });
    await crossCheck.noteReserve(localstore);
    if (isWhole && compared && auditor.options.bytes && auditor.source.chunksOf)
      this.chunksHashed += await auditMemberBytes(auditor, localstore, member);
  }

  private async replay<Event extends { type: string }>(
    store: KeyValueStore,
    projection: Projection<Event>,
    checks: LogChecks<Event>,
  ): Promise<boolean> {
    const replayed = await this.auditor.replay(store, projection, this.ledger, checks);
    if (replayed) await this.ledgerAudit.checkAnchors(replayed);
    else this.crossCheck.brokenLogs.add(projection.log);
    return replayed !== null;
  }
}
