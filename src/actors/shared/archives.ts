import { randomBytes } from 'node:crypto';
import type { Bus } from '../../bus/bus.ts';
import { decode, encode } from '../../events/codec.ts';
import type { StreamLog } from '../../events/log.ts';
import { hex } from '../../formats/bytes.ts';
import type { LogArchive } from '../../projections/log-archive.ts';
import { asValue, isRefusal, Refusal } from '../../refusal.ts';
import { archivedLog, archiveReply, archiveRequest, fetchArchived } from './remote-archives.ts';

/**
 * This node's archive and everyone else's. It answers from before the node has read the ledger, whose
 * start may lie in archives too, so it is no actor, and goes by a random id and not by an overlay.
 */
export class Archives {
  /** The logs of which this node's copy has been found damaged. */
  readonly damaged = new Set<string>();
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

  /** None if this node lacks the first. */
  async readOwn(log: string, from: number, count: number): Promise<Buffer[]> {
    const items = await this.own.freezer
      .read(log, from, count, this.bus.payloadBytesMax - 8192)
      .catch(asValue);
    if (isRefusal(items, 'archive_damaged')) this.damaged.add(log);
    return items instanceof Refusal ? [] : items;
  }
}
