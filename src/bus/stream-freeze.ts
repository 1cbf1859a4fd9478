import type { StreamInfo } from 'nats';
import { Refusal } from '../base/refusal.ts';
import { type Bus, Denial } from './bus.ts';
import { askJetStream } from './jetstream-api.ts';

// A frozen stream can be read, but takes no append: its largest message is one byte, which is less than
// an append's headers. Unlike sealing a stream, this can be undone.

const FROZEN_MESSAGE_BYTES = 1;
const NO_LIMIT = -1;

/** It refuses with `not_permitted` if the stream has to change, and this NATS user may not edit streams. */
export async function setFrozen(bus: Bus, stream: string, frozen: boolean): Promise<void> {
  const { config } = await ask(bus, 'INFO', stream, null);
  if ((config.max_msg_size === FROZEN_MESSAGE_BYTES) === frozen) return;
  const edited = { ...config, max_msg_size: frozen ? FROZEN_MESSAGE_BYTES : NO_LIMIT };
  await ask(bus, 'UPDATE', stream, edited);
}

async function ask(bus: Bus, operation: string, stream: string, request: object | null): Promise<StreamInfo> {
  const info = await askJetStream<StreamInfo>(bus, `STREAM.${operation}.${stream}`, request).catch(
    (cause: Error) => {
      throw cause instanceof Denial
        ? new Refusal('not_permitted', `This NATS user may not edit the stream ${stream}.`, { cause })
        : new Refusal('unavailable', `The stream ${stream} cannot be edited. ${cause.message}`, { cause });
    },
  );
  if (info.error)
    throw new Refusal('unavailable', `The stream ${stream} cannot be edited: ${info.error.description}.`);
  return info;
}
