import type { UnreadableMessage } from '../../client/streams/page-verifier.ts';
import { positionsIn } from '../../formats/streams/message.ts';
import { note } from '../terminal/output.ts';

const WAIT_MS = 250;

/** Tells of messages that cannot be decrypted, in one line for each run of positions with the same cause. */
export class UnreadNotes {
  private readonly runs = new Map<number, { from: number; to: number; cause: string }>();
  private timer: NodeJS.Timeout | undefined;

  add({ partition, position, cause: { message: cause } }: UnreadableMessage): void {
    const run = this.runs.get(partition);
    if (run?.to === position && run.cause === cause) {
      run.to++;
      return;
    }
    if (run) this.flush();
    this.runs.set(partition, { from: position, to: position + 1, cause });
    this.timer ??= setTimeout(() => this.flush(), WAIT_MS);
  }

  flush(): void {
    for (const [partition, run] of this.runs)
      note(`error: Cannot read ${positionsIn({ partition, ...run })}. ${run.cause}`);
    this.runs.clear();
    clearTimeout(this.timer);
    this.timer = undefined;
  }
}
