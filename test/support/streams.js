import { connect } from 'nats';
import { onCleanup } from '../../harness/cleanup.js';

/** Direct access to a cluster's streams, to damage them as a failing disk or an intruder would. */
export async function streamsOf(natsUrl, cluster = 'main') {
  const connection = await connect({ servers: natsUrl.split(',') });
  onCleanup(() => connection.close());
  const manager = await connection.jetstreamManager();
  const nameOf = (log) => `SKEP_${cluster}_${log}`;
  const append = (log, bytes) => connection.jetstream().publish(`skep.${cluster}.log.${log}`, bytes);

  async function read(log) {
    const { state } = await manager.streams.info(nameOf(log));
    const messages = [];
    for (let seq = 1; seq <= state.last_seq; seq++) {
      messages.push(Buffer.from((await manager.streams.getMessage(nameOf(log), { seq })).data));
    }
    return messages;
  }

  /** Replaces the stream with one that holds these messages. A null leaves a gap. */
  async function replace(log, messages) {
    await manager.streams.delete(nameOf(log)).catch(() => {});
    await manager.streams.add({
      name: nameOf(log),
      subjects: [`skep.${cluster}.log.${log}`],
      discard: 'new',
    });
    for (const bytes of messages) {
      const { seq } = await append(log, bytes ?? Buffer.alloc(1));
      if (!bytes) await manager.streams.deleteMessage(nameOf(log), seq);
    }
  }

  return { connection, manager, nameOf, append, read, replace };
}

export function flipByte(bytes, offset) {
  const copy = Buffer.from(bytes);
  copy[offset < 0 ? copy.length + offset : offset] ^= 1;
  return copy;
}
