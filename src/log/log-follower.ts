import { Subject } from 'rxjs';
import { isRefusal, messageOf, Refusal } from '../base/refusal.ts';
import { openEntry } from './entry.ts';
import type { Halts } from './halts.ts';
import type { Draft } from './projection.ts';
import type { Replayer } from './replayer.ts';
import { type Log, logHalted } from './stream-log.ts';

/** Keeps a projection level with its log, and notices when the log is not what it was. */
export class LogFollower<Event extends { type: string }, D extends Draft<Event>> {
  readonly strays = new Subject<string>();
  /** Why the projection cannot be written, from when that failed until it is level with the log again. */
  storeFailure: Refusal | null = null;
  private headConfirmed = false;

  constructor(
    readonly log: Log,
    readonly replayer: Replayer<Event, D>,
    private readonly options: {
      halts: Halts;
      signal: AbortSignal;
      followLedger?: () => Promise<unknown>;
      trimmed(): Promise<number>;
    },
  ) {}

  /** Reads to the end. A halt lasts as long as its cause, so a restored stream lifts it. */
  async catchUp(): Promise<void> {
    try {
      await this.readToEnd();
      this.options.halts.delete(this.log.name);
      this.storeFailure = null;
    } catch (error) {
      this.headConfirmed = false;
      if (isRefusal(error, 'log_halted')) this.options.halts.set(this.log.name, error);
      throw error;
    }
  }

  /** Notes a failure of this node's own store in a step that applies an entry, and throws it on. */
  readonly failedToApply = (cause: unknown): never => {
    if (isRefusal(cause, 'storage_full')) this.storeFailure = cause;
    if (!isRefusal(cause)) {
      const problem = `This node cannot apply log ${this.log.name} (${messageOf(cause)}).`;
      this.storeFailure = new Refusal('unavailable', `${problem} Check its disk, and restart it.`, { cause });
    }
    throw cause;
  };

  private async readToEnd(): Promise<void> {
    const { name } = this.log;
    const { signal, followLedger } = this.options;
    signal.throwIfAborted();
    const end = await this.log.end();
    const { position } = this.replayer.cursor;
    if (end < position) throw logHalted(name, `has ${end} messages, but this node has seen ${position}.`);
    // The ledger says itself how far it is trimmed, so it must be read first.
    if (followLedger) await this.confirmStart();
    if (!this.headConfirmed) await this.confirmHead();
    for await (const message of this.log.read(position, end)) {
      signal.throwIfAborted();
      const index = this.replayer.cursor.size;
      const verdict = await this.replayer.accept(message, followLedger).catch(this.failedToApply);
      if (verdict.kind === 'stray') this.strays.next(`Log ${name} has a stray message. ${verdict.problem}`);
      if (verdict.kind === 'broken') throw logHalted(name, `is broken at index ${index}. ${verdict.problem}`);
    }
    if (!followLedger) await this.confirmStart();
  }

  private async confirmStart(): Promise<void> {
    const { trimmed, followLedger } = this.options;
    const { name, start } = this.log;
    if (start === 0 || start <= (await trimmed())) return;
    await followLedger?.();
    if (start > (await trimmed()))
      throw logHalted(name, `has a gap: its first ${start} messages have vanished.`);
  }

  private async confirmHead(): Promise<void> {
    const { size, head, headPosition } = this.replayer.cursor;
    if (size === 0) return;
    for await (const { bytes } of this.log.read(headPosition, headPosition + 1)) {
      if (!hasHash(bytes, head))
        throw logHalted(this.log.name, `has another entry ${size - 1} than this node saw.`);
    }
    this.headConfirmed = true;
  }
}

function hasHash(bytes: Buffer | null, hash: Buffer): boolean {
  try {
    return bytes !== null && openEntry(bytes).hash.equals(hash);
  } catch {
    return false;
  }
}
