import { headers, type NamedEndpointStats, type ServiceMsg } from 'nats';
import { messageOf, Refusal } from '../base/refusal.ts';
import { type Bus, bodyOf } from './bus.ts';
import type { Read } from './read-budget.ts';

export type ServiceEndpoint = {
  name: string;
  subject: string;
  /** Where it also answers as one of all that do. */
  sharedSubject: string | null;
  handle(request: Buffer): Promise<Buffer>;
};

export type ServiceDefinition = {
  name: string;
  version: string;
  description: string;
  metadata: Record<string, string>;
  endpoints: ServiceEndpoint[];
  /** Hears of throws that are no refusal. The caller gets an error reply either way. */
  onFault(error: unknown): void;
};

export interface RunningService {
  /** Rejects if NATS ends the service. */
  readonly ended: Promise<void>;
  /** Stops listening, and fails the requests that are still under way. */
  stop(): void;
}

/** nats.js counts only what a handler does before it returns, so the rest is added to its figures here. */
type Counted = { handlers: { name: string; stats: NamedEndpointStats }[] };

const ERROR_CODE_HEADER = 'Nats-Service-Error-Code';
const REQUESTS_UNDER_WAY_MAX = 4096;

/** Registers a NATS service, so that `nats micro` can find and measure it. */
export async function startService(bus: Bus, definition: ServiceDefinition): Promise<RunningService> {
  const { name, version, description, metadata, endpoints, onFault } = definition;
  const underWay = new Set<ServiceMsg>();
  const service = await bus.connection.services.add({ name, version, description, metadata });

  const statsOf = (endpoint: string): NamedEndpointStats | undefined =>
    (service as unknown as Counted).handlers.find((handler) => handler.name === endpoint)?.stats;

  function answer(message: ServiceMsg, outcome: Buffer | Refusal): void {
    if (!underWay.delete(message) || bus.connection.isClosed()) return;
    if (outcome instanceof Refusal) refuse(message, outcome);
    else message.respond(outcome);
  }

  async function outcomeOf(endpoint: ServiceEndpoint, message: ServiceMsg): Promise<Buffer> {
    if (underWay.size > REQUESTS_UNDER_WAY_MAX)
      throw new Refusal('overloaded', `The ${name} has too many requests under way. Try again shortly.`);
    const reply = await endpoint.handle(bodyOf(message));
    if (reply.length <= bus.payloadBytesMax) return reply;
    throw new Refusal('too_large', 'The reply exceeds the NATS max_payload. Ask for less.');
  }

  async function serve(
    endpoint: ServiceEndpoint,
    message: ServiceMsg,
    stats?: NamedEndpointStats,
  ): Promise<void> {
    underWay.add(message);
    const outcome = outcomeOf(endpoint, message);
    const start = performance.now();
    try {
      answer(message, await outcome);
    } catch (error) {
      const refusal = error instanceof Refusal ? error : new Refusal('internal', messageOf(error));
      if (stats) Object.assign(stats, { num_errors: stats.num_errors + 1, last_error: refusal.reason });
      bus.refusals.next(refusal);
      answer(message, refusal);
      if (refusal !== error) onFault(error);
    }
    if (!stats) return;
    stats.processing_time += Math.round((performance.now() - start) * 1e6);
    stats.average_processing_time = Math.round(stats.processing_time / Math.max(1, stats.num_requests));
  }

  function listen(endpoint: ServiceEndpoint, listedAs: string, subject: string): void {
    service.addEndpoint(listedAs, {
      subject,
      handler: (error, message) => (error ? onFault(error) : void serve(endpoint, message, stats)),
    });
    const stats = statsOf(listedAs);
  }

  for (const endpoint of endpoints) {
    listen(endpoint, endpoint.name, endpoint.subject);
    if (endpoint.sharedSubject) listen(endpoint, `any-${endpoint.name}`, endpoint.sharedSubject);
  }

  return {
    ended: service.stopped.then((error) => (error ? Promise.reject(error) : undefined)),
    stop() {
      const refusal = new Refusal('no_answer', `The ${name} stopped before it could answer. Try again.`);
      for (const message of underWay) answer(message, refusal);
      service.stop().catch(() => {}); // It fails only on a closed connection, which has no subscriptions.
    },
  };
}

/** Asks a service, and throws its error reply as the refusal that it was. */
export async function askService(
  bus: Bus,
  subject: string,
  request: Buffer,
  timeoutMs: number,
  largeReply?: Read,
): Promise<Buffer> {
  const reply = await (largeReply
    ? bus.read(subject, request, timeoutMs, largeReply)
    : bus.request(subject, request, timeoutMs));
  if (!reply.headers?.has(ERROR_CODE_HEADER)) return bodyOf(reply);
  const { reason, message, revertData } = JSON.parse(bodyOf(reply).toString());
  throw Refusal.revive(reason, String(message), revertData);
}

// The message may quote a user's text, so it goes in the body and only the reason in the header.
function refuse(message: ServiceMsg, refusal: Refusal): void {
  message.respondError(refusal.status, refusal.reason, errorBodyOf(refusal), { headers: headers() });
}

export function errorBodyOf({ status, reason, message, revertData }: Refusal): Buffer {
  return Buffer.from(JSON.stringify({ code: status, reason, message, revertData }));
}
