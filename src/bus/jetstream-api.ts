import { asValue, Refusal } from '../base/refusal.ts';
import { type Bus, bodyOf, Denial } from './bus.ts';
import type { ApiError } from './jetstream-errors.ts';

export type ApiReply<T> = T & { error?: ApiError; ts?: string };

export const REQUEST_TIMEOUT_MS = 2500;

export type ApiOptions = {
  timeoutMs?: number;
  /** An upper bound on a reply that may be large. */
  replyBytes?: number;
};

/** One call of JetStream's API. An error that JetStream gives is part of the reply. */
export async function askJetStream<T>(
  bus: Bus,
  operation: string,
  request: object | null,
  { timeoutMs = REQUEST_TIMEOUT_MS, replyBytes }: ApiOptions = {},
): Promise<ApiReply<T>> {
  const subject = `${bus.jetStreamPrefix}.${operation}`;
  const body = Buffer.from(request ? JSON.stringify(request) : '');
  const message = await (replyBytes
    ? bus.read(subject, body, timeoutMs, { bytes: replyBytes, depth: 0 })
    : bus.request(subject, body, timeoutMs));
  const reply: ApiReply<T> = JSON.parse(bodyOf(message).toString());
  if (reply.ts) bus.clock.observe(reply.ts);
  return reply;
}

export async function* streamNamesUnder(bus: Bus, subject: string): AsyncGenerator<string> {
  type Names = { streams?: string[] | null; total?: number };
  for (let offset = 0; ; ) {
    const reply = await askJetStream<Names>(bus, 'STREAM.NAMES', { subject, offset }).catch(asValue);
    if (reply instanceof Denial) throw new Refusal('unavailable', reply.message, { cause: reply });
    if (reply instanceof Refusal) throw noList('it does not answer', reply);
    const { streams, total = 0, error } = reply;
    if (error) throw noList(error.description);
    yield* streams ?? [];
    offset += streams?.length ?? total;
    if (offset >= total) return;
  }
}

function noList(problem: string, cause?: unknown): Refusal {
  const remedy = 'Check that it is enabled, and that this user may read it.';
  return new Refusal('unavailable', `JetStream lists no streams: ${problem}. ${remedy}`, { cause });
}
