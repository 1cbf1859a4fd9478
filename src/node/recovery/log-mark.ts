import { open, readFile } from 'node:fs/promises';
import { concatMap, throttleTime } from 'rxjs';
import { codeOf, messageOf, Refusal } from '../../base/refusal.ts';
import { fileRefusal } from '../../base/text/user-files.ts';
import type { NodeRunner } from '../../cluster/logs.ts';
import { decodeJson } from '../../codec/codec.ts';
import { writeDurably, writeWhole } from '../../storage/durable-file.ts';
import type { DataFolder } from '../data-folder.ts';
import type { Startup } from '../start/environment.ts';
import { hasReplayed, type LogHead, logHead } from './log-heads.ts';

/** One disk sector. It is overwritten in one piece, and that needs no free space. */
const MARK_BYTES = 512;
const MARK_INTERVAL_MS = 1000;

const textOf = (head: LogHead): string => `${JSON.stringify(logHead.toJson(head)).padEnd(MARK_BYTES - 1)}\n`;

/** Null if the folder has none, or it is damaged. */
export async function readLogMark(folder: DataFolder): Promise<LogHead | null> {
  const path = folder.pathOf('node-log.json');
  const text = await readFile(path, 'utf8').catch((cause) =>
    codeOf(cause) === 'ENOENT' ? '' : Promise.reject(fileRefusal('read', path, cause)),
  );
  try {
    return decodeJson(logHead, JSON.parse(text), 'mark');
  } catch {
    return null;
  }
}

export function writeLogMark(folder: DataFolder, head: LogHead): Promise<void> {
  return writeDurably(folder.pathOf('node-log.json'), textOf(head));
}

/**
 * How far the node's own log is known to reach, kept outside the projections. Only that log says which
 * slots are in use, so an older copy of it would have the node reclaim the slots of later chunks.
 */
export class LogMark {
  /** Whether the folder remembers anything of its log, here or in the projections. */
  readonly isKnown: boolean;
  private isReached = false;

  private constructor(
    private readonly folder: DataFolder,
    private readonly runner: NodeRunner,
    private saved: LogHead | null,
  ) {
    this.isKnown = saved !== null || runner.cursor.size > 0;
  }

  /** Call it before the runner has read its log. */
  static async open(folder: DataFolder, runner: NodeRunner): Promise<LogMark> {
    return new LogMark(folder, runner, await readLogMark(folder));
  }

  /** Call it once the runner has read its log. */
  async requireReached(): Promise<void> {
    const { saved, runner } = this;
    if (saved && !(await hasReplayed(runner, saved))) throw olderLog(saved, 'Writes are halted.');
    this.isReached = true;
  }

  /**
   * Moves the mark now, at most once a second while the log grows, and when the node stops. One that was not
   * reached stays.
   */
  async follow({ logger, teardown }: Startup): Promise<void> {
    if (!this.isReached) return;
    let saving = Promise.resolve();
    const save = (): Promise<void> => {
      // An older mark is still true, so a failure must not stop the node.
      saving = saving
        .then(() => this.save())
        .catch((error) => logger.warn(`Cannot update node-log.json. ${messageOf(error)}`));
      return saving;
    };
    await save();
    const following = this.runner.advanced
      .pipe(throttleTime(MARK_INTERVAL_MS, undefined, { leading: true, trailing: true }), concatMap(save))
      .subscribe();
    teardown.add(() => {
      following.unsubscribe();
      return save();
    });
  }

  private async save(): Promise<void> {
    const head = { ...this.runner.cursor, log: this.runner.log.name };
    if (head.size <= (this.saved?.size ?? 0)) return;
    if (this.saved) {
      const file = await open(this.folder.pathOf('node-log.json'), 'r+');
      await writeWhole(file, Buffer.from(textOf(head)), 0)
        .then(() => file.datasync())
        .finally(() => file.close());
    } else {
      await writeLogMark(this.folder, head);
    }
    this.saved = head;
  }
}

export function olderLog({ log, size }: LogHead, outcome: string): Refusal {
  const problem = `Log ${log} lacks entry ${size - 1} as this data folder has seen it, so NATS holds an older or another history.`;
  const remedy =
    'Restore the latest backup of the streams, or see "Going back to an earlier backup" in docs/audit.md.';
  return new Refusal('log_halted', `${problem} ${outcome} ${remedy}`);
}
