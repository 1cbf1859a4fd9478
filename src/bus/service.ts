import { headers, type ServiceMsg } from 'nats';
import { messageOf, Refusal } from '../refusal.ts';
import { type Bus, bodyOf } from './bus.ts';

export type ServiceEndpoint = {
  name: string;
  subject: string;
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

const ERROR_CODE_HEADER = 'Nats-Service-Error-Code';
const REQUESTS_UNDER_WAY_MAX = 4096;

/** Registers a NATS service, so that `nats micro` can find and measure it. */
export async function startService(bus: Bus, definition: ServiceDefinition): Promise<RunningService> {
  const { name, version, description, metadata, endpoints, onFault } = definition;
  const underWay = new Set<ServiceMsg>();
  const service = await bus.connection.services.add({ name, version, description, metadata });

  function answer(message: ServiceMsg, outcome: Buffer | Refusal): void {
    if (!underWay.delete(message) || bus.connection.isClosed()) return;
    if (outcome instanceof Refusal) refuse(message, outcome);
    else if (outcome.length <= bus.payloadBytesMax) message.respond(outcome);
    else refuse(message, new Refusal('too_large', 'The reply exceeds the NATS max_payload. Ask for less.'));
  }

  async function serve(endpoint: ServiceEndpoint, message: ServiceMsg): Promise<void> {
    underWay.add(message);
    try {
      if (underWay.size > REQUESTS_UNDER_WAY_MAX) {
        throw new Refusal('overloaded', `The ${name} has too many requests under way. Try again shortly.`);
      }
      answer(message, await endpoint.handle(bodyOf(message)));
    } catch (error) {
      answer(message, error instanceof Refusal ? error : new Refusal('internal', messageOf(error)));
      if (!(error instanceof Refusal)) onFault(error);
    }
  }

  for (const endpoint of endpoints) {
    service.addEndpoint(endpoint.name, {
      subject: endpoint.subject,
      handler: (error, message) => (error ? onFault(error) : void serve(endpoint, message)),
    });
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
): Promise<Buffer> {
  const reply = await bus.request(subject, request, timeoutMs);
  if (!reply.headers?.has(ERROR_CODE_HEADER)) return bodyOf(reply);
  const { reason, message, revertData } = JSON.parse(bodyOf(reply).toString());
  throw Refusal.revive(reason, String(message), revertData);
}

// The message may quote a user's text, so it goes in the body and only the reason in the header.
function refuse(message: ServiceMsg, { status, reason, message: text, revertData }: Refusal): void {
  const body = Buffer.from(JSON.stringify({ code: status, reason, message: text, revertData }));
  message.respondError(status, reason, body, { headers: headers() });
}
