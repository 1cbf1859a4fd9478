import { attempt, printable, Refusal } from '../../base/refusal.ts';
import { parseJson } from '../../base/text/json-shape.ts';
import type { Bus } from '../../bus/bus.ts';
import { JetStream } from '../../bus/jetstream.ts';
import { bytes, decodeJson, oneOf, text, type Value } from '../../codec/codec.ts';
import { list, struct } from '../../codec/composite.ts';
import { LEDGER } from '../../log/names.ts';
import { StreamLog } from '../../log/stream-log.ts';

export const MOVE_ID_BYTES = 16;
export const MOVE_IDS_MAX = 64;
const ADDRESS_LENGTH_MAX = 300;
const STRAYS_SKIPPED_MAX = 64;

const moveRecord = struct({
  /** A move writes `arriving` in its target, then `left` in its source, and last `arrived` in its target. */
  stage: oneOf('arriving', 'left', 'arrived'),
  /** An id for each move that these logs have been through, the latest last. */
  moves: list(bytes(MOVE_ID_BYTES), MOVE_IDS_MAX),
  /** The target's address, without credentials. It is only ever shown to people. */
  to: text(4 * ADDRESS_LENGTH_MAX),
});

export type MoveRecord = Value<typeof moveRecord>;

/**
 * A small stream beside a cluster's logs, whose last record says whether this NATS is their home.
 * It is only appended to, since a node's NATS user need not be allowed to edit or delete streams.
 */
export class MoveJournal {
  private constructor(
    readonly stream: JetStream,
    readonly exists: boolean,
    private length: number,
    public last: MoveRecord | null,
  ) {}

  static async read(bus: Bus): Promise<MoveJournal> {
    const stream = new JetStream(bus, `SKEPMOVE_${bus.cluster}`, bus.subject('moves'));
    const state = await stream.state();
    const length = state?.lastSequence ?? 0;
    for (let sequence = length; sequence > Math.max(0, length - STRAYS_SKIPPED_MAX); sequence--) {
      const message = await stream.get(sequence);
      const record =
        message && attempt(() => decodeJson(moveRecord, parseJson(message.bytes, 'The record'), 'move'));
      if (record && !(record instanceof Refusal)) return new MoveJournal(stream, true, length, record);
    }
    return new MoveJournal(stream, state !== null, length, null);
  }

  /** It refuses if anything was appended since the journal was read, so of two moves at once one stops. */
  async append(record: MoveRecord): Promise<void> {
    const body = bodyOf(record);
    if (this.last && bodyOf(this.last).equals(body)) return;
    if ((await this.stream.append(this.length, body, {})) !== 'appended') {
      const landed = await this.stream.get(this.length + 1);
      if (!landed) throw new Refusal('unavailable', `The stream ${this.stream.name} took no record.`);
      if (!landed.bytes.equals(body))
        throw new Refusal('precondition_failed', 'Another move of this cluster is under way. Let it finish.');
    }
    this.length++;
    this.last = record;
  }
}

function bodyOf(record: MoveRecord): Buffer {
  return Buffer.from(
    JSON.stringify(moveRecord.toJson({ ...record, to: record.to.slice(0, ADDRESS_LENGTH_MAX) })),
  );
}

/** The logs in this NATS are the copy that a move has left behind. */
export class MovedAway extends Refusal {}

/** Why no node may use the cluster's logs in this NATS, if a move stands in the way. */
export async function moveObstacle(bus: Bus): Promise<Refusal | null> {
  const { stream, exists, last } = await MoveJournal.read(bus);
  if (last?.stage === 'left') {
    const problem = `The logs of the cluster "${bus.cluster}" were moved to NATS at ${printable(last.to)}, and the copy here is out of date.`;
    const remedy = `Give --nats-url ${printable(last.to)}, with its credentials if it has any. If that NATS is lost, see docs/growing.md.`;
    return new MovedAway('wrong_cluster', `${problem} ${remedy}`);
  }
  // A move that was cut off before its first record has left an empty journal, and no ledger.
  const isArriving = last
    ? last.stage === 'arriving'
    : exists && !(await new StreamLog(bus, LEDGER).stream.state())?.lastSequence;
  if (!isArriving) return null;
  const problem = `A move of the cluster "${bus.cluster}" into this NATS has not finished.`;
  const remedy = `Run the same "skep move" again. To give it up, delete the streams SKEP_${bus.cluster}_* here, and then ${stream.name}.`;
  return new Refusal('wrong_cluster', `${problem} ${remedy}`);
}
