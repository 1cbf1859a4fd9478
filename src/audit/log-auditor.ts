import { hex } from '../base/bytes.ts';
import { isRefusal } from '../base/refusal.ts';
import { CHUNKS_PER_READ_MAX } from '../formats/swarm/chunk-answers.ts';
import type { SignedCheckpoint } from '../formats/transparency/signed-note.ts';
import type { KeptMessage } from '../log/log-archive.ts';
import type { LogTree } from '../log/log-tree.ts';
import type { LedgerHead, Projection } from '../log/projection.ts';
import { Replayer, type Verdict } from '../log/replayer.ts';
import type { Trust } from '../proofs/outside-parties.ts';
import type { KeyValueStore } from '../storage/key-value.ts';
import { Findings } from './findings.ts';
import type { AuditSource, Manifest } from './manifest.ts';
import { TimeCheck } from './time-check.ts';

export type AuditOptions = Trust & {
  /** The hash that the auditor knows the cluster by. */
  genesis?: Buffer | undefined;
  /** A checkpoint that was saved earlier, which the history must extend. */
  since?: SignedCheckpoint | undefined;
  /** Whether to hash the stored chunks too. */
  bytes?: boolean | undefined;
  signal?: AbortSignal;
  onProgress?(done: number, total: number): void;
};

export type AppliedEntry<Event> = Extract<Verdict<Event>, { kind: 'applied' }>;

export type LogChecks<Event> = {
  /** How many entries a node says that it has applied. */
  claimedSize?: number | undefined;
  /** Runs after each entry, and returns its problems. */
  check?(entry: AppliedEntry<Event>): Promise<string[]> | string[];
};

export type LogReport = { name: string; entries: number; root: string | null; anchored: number };

/** Clocks that follow the server's lag it a little. */
const CLOCK_LAG_MS = 2000;
const READING_ENDS_MS_MAX = 60_000;

/** Replays one log after another, and gathers the findings. */
export class LogAuditor {
  readonly findings = new Findings();
  readonly times = new TimeCheck(this.findings);
  readonly logs: LogReport[] = [];
  /** The latest time of any entry so far. Members signed it, which no server can undo. */
  latestTime = 0;
  /** Each log's last entry that was applied. */
  readonly lastApplied = new Map<string, KeptMessage>();
  private done = 0;
  private readonly total: number;

  constructor(
    readonly source: AuditSource,
    readonly manifest: Manifest,
    readonly options: AuditOptions,
  ) {
    const chunksToHash = ({ claim }: Manifest['logs'][number]): number =>
      options.bytes && source.chunksOf && claim ? (claim.chunks - claim.gcSize) / CHUNKS_PER_READ_MAX : 0;
    this.total = Math.ceil(
      manifest.logs.reduce((sum, log) => sum + (log.messages ?? 0) + chunksToHash(log), 0),
    );
  }

  /** One message, or one read of chunks, is done. */
  step(): void {
    this.options.signal?.throwIfAborted();
    this.options.onProgress?.(Math.min(++this.done, this.total), this.total);
  }

  /**
   * From when on an export may lack the other half of an entry, because its logs' ends were read one after
   * the other. The exporting member names that time, but cannot put it far before the last entry.
   */
  get unsettledFrom(): number {
    if (!this.source.exported) return Number.POSITIVE_INFINITY;
    return Math.max(this.manifest.takenAt, this.latestTime - READING_ENDS_MS_MAX) - CLOCK_LAG_MS;
  }

  endOf(log: string): number | null {
    return this.manifest.logs.find(({ name }) => name === log)?.messages ?? null;
  }

  /** Null if the log could not be followed to its end. */
  async replay<Event extends { type: string }>(
    store: KeyValueStore,
    projection: Projection<Event>,
    ledger: LedgerHead,
    checks: LogChecks<Event> = {},
  ): Promise<{ tree: LogTree; report: LogReport } | null> {
    const { log } = projection;
    const replayer = await Replayer.open(store, projection, ledger);
    const failure = await this.follow(replayer, checks).catch((error) =>
      isRefusal(error, 'archive_damaged', 'not_found') ? error.message : Promise.reject(error),
    );
    const { size } = replayer.cursor;
    if (typeof failure === 'string') this.findings.add({ log, index: size }, failure);
    const report = {
      name: log,
      entries: size,
      root: failure ? null : hex(await replayer.tree.root(size)),
      anchored: 0,
    };
    this.logs.push(report);
    return failure ? null : { tree: replayer.tree, report };
  }

  /** Why it stopped short: a problem to report, or true for one that has been reported. */
  private async follow<Event extends { type: string }>(
    replayer: Replayer<Event>,
    { claimedSize = 0, check }: LogChecks<Event>,
  ): Promise<string | boolean> {
    const { log } = replayer.projection;
    const end = this.endOf(log);
    if (end === null) return 'The log is missing.';
    for await (const message of this.source.log(log).read(0, end)) {
      const verdict = await replayer.accept(message);
      this.step();
      if (verdict.kind !== 'applied') {
        this.findings.add({ log, index: replayer.cursor.size, signer: verdict.signer }, verdict.problem);
        if (verdict.kind === 'broken') return true;
        continue;
      }
      const { header } = verdict;
      this.latestTime = Math.max(this.latestTime, header.time);
      this.lastApplied.set(log, message as KeptMessage);
      this.findings.add(header, ...((await check?.(verdict)) ?? []));
      this.times.note(header, message.receivedAt, verdict.events);
    }
    const { size } = replayer.cursor;
    return (
      size < claimedSize && `The log ends after ${size} entries, but the node has applied ${claimedSize}.`
    );
  }
}
