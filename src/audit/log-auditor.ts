import { hex } from '../formats/bytes.ts';
import type { LedgerHead, Projection } from '../projections/projection.ts';
import { Replayer, type Verdict } from '../projections/replayer.ts';
import type { KeyValueStore } from '../storage/key-value.ts';
import type { AuditSource, Manifest } from './manifest.ts';

export type Finding = { log: string; index: number; problem: string };

export type AuditOptions = {
  /** The hash that the auditor knows the cluster by. */
  genesis?: Buffer | undefined;
  signal?: AbortSignal;
  onProgress?(messagesDone: number, messagesInAll: number): void;
};

type Checks<Event> = {
  /** How many entries a node says that it has applied. */
  claimedSize?: number | undefined;
  /** Runs after each entry, and returns its problems. */
  check?(entry: Extract<Verdict<Event>, { kind: 'applied' }>): Promise<string[]>;
};

const CLOCK_TOLERANCE_MS = 60_000;
const FINDINGS_MAX = 1000;

/** Replays one log after another, and gathers the findings. */
export class LogAuditor {
  readonly findings: Finding[] = [];
  entries = 0;
  private messagesDone = 0;
  private readonly messagesInAll: number;

  constructor(
    private readonly source: AuditSource,
    readonly manifest: Manifest,
    private readonly options: AuditOptions,
  ) {
    this.messagesInAll = manifest.logs.reduce((sum, { messages }) => sum + (messages ?? 0), 0);
  }

  report(log: string, index: number, problem: string): void {
    if (this.findings.length < FINDINGS_MAX) this.findings.push({ log, index, problem });
  }

  /** False if the log could not be followed to its end. */
  async replay<Event>(
    store: KeyValueStore,
    projection: Projection<Event>,
    ledger: LedgerHead,
    checks: Checks<Event> = {},
  ): Promise<boolean> {
    const { log } = projection;
    const replayer = await Replayer.open(store, projection, ledger);
    const fail = (problem: string): false => {
      this.report(log, replayer.cursor.size, problem);
      return false;
    };
    const end = this.manifest.logs.find(({ name }) => name === log)?.messages ?? null;
    if (end === null) return fail('The log is missing.');

    for await (const message of this.source.log(log).read(0, end)) {
      this.options.signal?.throwIfAborted();
      const verdict = await replayer.accept(message);
      this.options.onProgress?.(++this.messagesDone, this.messagesInAll);
      if (verdict.kind === 'applied') {
        this.entries++;
        const problems = (await checks.check?.(verdict)) ?? [];
        const lead = verdict.header.time - message.receivedAt;
        if (lead > CLOCK_TOLERANCE_MS)
          problems.push(`Its time is ${Math.round(lead / 1000)} s ahead of the NATS server's.`);
        for (const problem of problems) this.report(log, verdict.header.index, problem);
      } else {
        fail(verdict.problem);
        if (verdict.kind === 'broken') return false;
      }
    }
    const { size } = replayer.cursor;
    const { claimedSize = 0 } = checks;
    return (
      size >= claimedSize ||
      fail(`The log ends after ${size} entries, but the node has applied ${claimedSize}.`)
    );
  }
}

export function mismatches<Figures extends Record<string, number | Buffer>>(
  replayed: Figures,
  claimed: NoInfer<Figures>,
): string[] {
  const show = (value: unknown): string => (Buffer.isBuffer(value) ? hex(value) : String(value));
  return Object.keys(replayed)
    .filter((name) => show(replayed[name]) !== show(claimed[name]))
    .map(
      (name) =>
        `The node claims the ${name} ${show(claimed[name])}, but replay gives ${show(replayed[name])}.`,
    );
}
