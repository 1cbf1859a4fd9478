import { randomBytes } from 'node:crypto';
import type { Bus } from '../../bus/bus.ts';
import { logName } from '../../events/catalogue.ts';
import { blob, decode, encode, hash32, uint } from '../../events/codec.ts';
import { list, struct } from '../../events/composite.ts';
import { type LogMessage, StreamLog } from '../../events/log.ts';
import { asBuffer, hex } from '../../formats/bytes.ts';
import { type LogArchive, messageIn } from '../../projections/log-archive.ts';
import { asValue, isRefusal, Refusal } from '../../refusal.ts';
import { ITEM_BYTES_MAX } from '../../storage/archive/table-files.ts';

const request = struct({ log: logName, from: uint, count: uint, except: list(hash32, 64) });
const reply = list(blob(ITEM_BYTES_MAX), 4096);

const FIND_TIMEOUT_MS = 1000;
const READ_TIMEOUT_MS = 5000;
const HOLDERS_TRIED_MAX = 5;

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
      const { log, from, except } = decode(request, body, 'request');
      return !except.some((id) => id.equals(this.id)) && (await this.readOwn(log, from, 1)).length > 0
        ? this.id
        : null;
    });
    bus.serve(bus.subject('archive', hex(this.id)), async (body) => {
      const { log, from, count } = decode(request, body, 'request');
      return encode(reply, await this.readOwn(log, from, Math.min(count, 1000)));
    });
  }

  /** The log whole, wherever its parts lie. */
  log(name: string): StreamLog {
    return new StreamLog(this.bus, name, (log, from, to) => this.read(log, from, to));
  }

  /** Some items from another node's archive. */
  async fetch(log: string, from: number, count: number): Promise<Buffer[]> {
    const except: Buffer[] = [this.id];
    const ask = async (token: string, timeoutMs: number): Promise<Buffer | Refusal> =>
      this.bus
        .request(this.bus.subject('archive', token), encode(request, { log, from, count, except }), timeoutMs)
        .then(({ data }) => asBuffer(data), asValue);
    while (except.length <= HOLDERS_TRIED_MAX) {
      const holder = await ask('find', FIND_TIMEOUT_MS);
      if (holder instanceof Refusal) break;
      const answer = await ask(hex(holder), READ_TIMEOUT_MS);
      const items = answer instanceof Refusal ? [] : decode(reply, answer, 'reply');
      if (items.length > 0) return items.slice(0, count);
      except.push(holder);
    }
    const problem = `Log ${log} is trimmed past position ${from}, and no running node has that part in its archive.`;
    throw new Refusal('unavailable', `${problem} Start the other members, or restore from an export.`);
  }

  private async *read(log: string, from: number, to: number): AsyncGenerator<LogMessage> {
    for (let position = from; position < to; ) {
      const own = await this.readOwn(log, position, to - position);
      for (const item of own.length > 0 ? own : await this.fetch(log, position, to - position))
        yield messageIn(item, position++);
    }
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
