import { randomBytes } from 'node:crypto';
import { hex } from '../base/bytes.ts';
import { asValue, isRefusal, Refusal } from '../base/refusal.ts';
import type { Bus } from '../bus/bus.ts';
import { decode, encode } from '../codec/codec.ts';
import { isSameMessage } from '../log/blanks.ts';
import { type LogArchive, messageIn } from '../log/log-archive.ts';
import { StreamLog } from '../log/stream-log.ts';
import { archivedLog, archiveReply, archiveRequest, fetchArchived } from './remote-archives.ts';

/** Well within the time for which an archivist waits for an answer. */
const READ_BACK_MS_MAX = 1000;
const READ_BACK_ITEMS = 4096;

/**
 * This node's archive and everyone else's. It answers from before the node has read the ledger, whose
 * start may lie in archives too, so it is no actor, and goes by a random id and not by an overlay.
 */
export class Archives {
  /** The logs of which this node's copy has been found damaged. */
  readonly damaged = new Set<string>();
  /** The logs of which this node failed to fetch entries that it must keep. */
  readonly incomplete = new Set<string>();
  /** Why the last round of archiving could not write to this node's disk, if it could not. */
  writeFailure: Refusal | null = null;
  private readonly id = randomBytes(32);

  constructor(
    private readonly bus: Bus,
    readonly own: LogArchive,
  ) {
    bus.serve(bus.subject('archive', 'find'), async (body) => {
      const { log, from, except } = decode(archiveRequest, body, 'request');
      return !except.some((id) => id.equals(this.id)) && (await this.readOwn(log, from, 1)).length > 0
        ? this.id
        : null;
    });
    bus.serve(bus.subject('archive', hex(this.id)), async (body) => {
      const { log, from, count } = decode(archiveRequest, body, 'request');
      return encode(archiveReply, await this.readOwn(log, from, Math.min(count, 1000)));
    });
  }

  /** The log whole, wherever its parts lie. */
  log(name: string): StreamLog {
    return archivedLog(this.bus, name, async (from, count) => {
      const own = await this.readOwn(name, from, count);
      return own.length > 0 ? own : this.fetch(name, from, count);
    });
  }

  /** Some items from another node's archive. */
  fetch(log: string, from: number, count: number): Promise<Buffer[]> {
    return fetchArchived(this.bus, log, from, count, [this.id]);
  }

  /**
   * How far the stream may be trimmed for this node's part: the messages that it would lose are synced,
   * have just been read back from the files, and end in the same entry as the stream has at that position.
   */
  async confirmedLength(log: string): Promise<number> {
    const { stream } = new StreamLog(this.bus, log);
    const dropped = (await stream.state())?.dropped ?? 0;
    const synced = this.own.syncedLength(log);
    const deadline = performance.now() + READ_BACK_MS_MAX;
    let [position, last]: [number, Buffer | undefined] = [
      Math.max(0, Math.min(dropped, synced - 1)),
      undefined,
    ];
    while (position < synced && performance.now() < deadline) {
      const items = await this.readOwn(log, position, Math.min(READ_BACK_ITEMS, synced - position));
      if (items.length === 0) return 0;
      [position, last] = [position + items.length, items.at(-1)];
    }
    if (!last || this.damaged.has(log)) return 0;
    if (position <= dropped) return position;
    return isSameMessage((await stream.get(position))?.bytes, messageIn(last, position - 1).bytes)
      ? position
      : 0;
  }

  /** Why this node's archive is not what the cluster relies on, or null. */
  problem(): string | null {
    if (this.writeFailure) return `Old entries cannot be archived. ${this.writeFailure.message}`;
    const [log] = new Set([...this.damaged, ...this.incomplete]);
    if (log === undefined) return null;
    const remedy = 'It is mended from other members. If none has it, run "skep restore" with an export.';
    return `This node's archive of log ${log} is damaged, or lacks entries that have left NATS. ${remedy}`;
  }

  /** None if this node lacks the first. */
  async readOwn(log: string, from: number, count: number): Promise<Buffer[]> {
    const items = await this.own.freezer
      .read(log, from, count, this.bus.payloadBytesMax - 8192)
      .catch(asValue);
    if (isRefusal(items, 'archive_damaged')) this.damaged.add(log);
    return items instanceof Refusal ? [] : items;
  }
}
