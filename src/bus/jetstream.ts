import type { StreamConfig, StreamInfo } from 'nats';
import { collect } from '../collections.ts';
import { asValue, isRefusal, Refusal } from '../refusal.ts';
import { type Bus, bodyOf } from './bus.ts';

/** After `conflict` and `not_sent` this attempt can never land. After `unknown` it still may. */
export type AppendOutcome = 'appended' | 'conflict' | 'not_sent' | 'unknown';

export type StreamState = {
  /** How many messages are gone from its start. */
  dropped: number;
  lastSequence: number;
  messages: number;
  replicas: number;
  unsafeSettings: string[];
};
export type StoredMessage = { bytes: Buffer; receivedAt: number };

type ApiError = { err_code: number; description: string };
type ApiReply<T> = T & { error?: ApiError; ts?: string };

const REQUEST_TIMEOUT_MS = 2500;
const STREAM_NOT_FOUND = 10059;
const MESSAGE_NOT_FOUND = 10037;
const STREAM_EXISTS_OTHERWISE = 10058;
const TOO_FEW_SERVERS = [10005, 10074];
const WRONG_LAST_SEQUENCE = [10071, 10164];
const OUT_OF_SPACE = [10002, 10023, 10047];
const STORE_FAILED = 10077;

/**
 * An append-only stream with one subject. It is read by sequence number from its leader, without
 * consumers, so a reader leaves nothing behind on the server and sets its own pace.
 */
export class JetStream {
  constructor(
    private readonly bus: Bus,
    readonly name: string,
    private readonly subject: string,
  ) {}

  /** Leaves an existing stream as it is. False if there are too few servers for these replicas. */
  async create(description: string, replicas: number): Promise<boolean> {
    if (await this.state()) return true;
    const { error } = await this.call(`CREATE.${this.name}`, {
      name: this.name,
      description,
      subjects: [this.subject],
      storage: 'file',
      retention: 'limits',
      discard: 'new',
      num_replicas: replicas,
      deny_delete: true,
    });
    if (!error || error.err_code === STREAM_EXISTS_OTHERWISE) return true;
    if (TOO_FEW_SERVERS.includes(error.err_code)) return false;
    throw this.refusalFor(error);
  }

  async delete(): Promise<void> {
    const { error } = await this.call(`DELETE.${this.name}`, null);
    if (error && error.err_code !== STREAM_NOT_FOUND) throw this.refusalFor(error);
  }

  /** Drops the messages up to and with this one. */
  async trim(sequence: number): Promise<void> {
    const { error } = await this.call(`PURGE.${this.name}`, { seq: sequence + 1 });
    if (error) throw this.refusalFor(error);
  }

  /** Null if there is no such stream. */
  async state(): Promise<StreamState | null> {
    const { error, state, config, cluster } = await this.call<StreamInfo>(`INFO.${this.name}`, null);
    if (error?.err_code === STREAM_NOT_FOUND) {
      // A replica that is still setting the stream up says so too. The list is the cluster leader's word.
      const isListed = (await collect(streamNamesUnder(this.bus, this.subject))).includes(this.name);
      if (isListed) throw this.unavailable('it is being created or restored');
      return null;
    }
    if (error) throw this.refusalFor(error);
    // Without a leader any replica may answer, with figures that lag.
    if (config.num_replicas > 1 && !cluster?.leader) throw this.unavailable('it has no leader');
    return {
      dropped: Math.max(0, state.first_seq - 1),
      lastSequence: state.last_seq,
      messages: state.messages,
      replicas: config.num_replicas,
      unsafeSettings: unsafeSettingsOf(config),
    };
  }

  async get(sequence: number): Promise<StoredMessage | null> {
    type Found = { message: { data?: string; time: string } };
    const { error, message } = await this.call<Found>(`MSG.GET.${this.name}`, { seq: sequence });
    if (error?.err_code === MESSAGE_NOT_FOUND) return null;
    if (error) throw this.refusalFor(error);
    return { bytes: Buffer.from(message.data ?? '', 'base64'), receivedAt: Date.parse(message.time) };
  }

  async append(lastSequence: number, body: Buffer, headers: Record<string, string>): Promise<AppendOutcome> {
    const expecting = { ...headers, 'Nats-Expected-Last-Sequence': String(lastSequence) };
    let ack: ApiReply<{ seq?: number }>;
    try {
      ack = JSON.parse(
        bodyOf(await this.bus.request(this.subject, body, REQUEST_TIMEOUT_MS, expecting)).toString(),
      );
    } catch (error) {
      return isRefusal(error, 'no_responder') ? 'not_sent' : 'unknown';
    }
    if (!ack.error) return ack.seq === lastSequence + 1 ? 'appended' : 'unknown';
    if (WRONG_LAST_SEQUENCE.includes(ack.error.err_code)) return 'conflict';
    if (isOutOfSpace(ack.error)) throw this.refusalFor(ack.error);
    return 'unknown';
  }

  private async call<T>(operation: string, request: object | null): Promise<ApiReply<T>> {
    const body = Buffer.from(request ? JSON.stringify(request) : '');
    const message = await this.bus
      .request(`${this.bus.jetStreamPrefix}.STREAM.${operation}`, body, REQUEST_TIMEOUT_MS)
      .catch((cause) => {
        throw this.unavailable(
          this.bus.connected ? 'JetStream does not answer' : 'NATS is unreachable',
          cause,
        );
      });
    const reply: ApiReply<T> = JSON.parse(bodyOf(message).toString());
    if (reply.ts) this.bus.clock.observe(reply.ts);
    return reply;
  }

  /** An election can look like anything, "JetStream not enabled" included, so the rest is transient. */
  private refusalFor(error: ApiError): Refusal {
    if (!isOutOfSpace(error)) return this.unavailable(error.description);
    const remedy = 'Free disk space for NATS, or raise its storage limits.';
    return new Refusal('storage_full', `Stream ${this.name} is full (${error.description}). ${remedy}`);
  }

  private unavailable(problem: string, cause?: unknown): Refusal {
    const remedy = 'Check that a majority of the NATS servers run, with JetStream enabled, and try again.';
    return new Refusal('unavailable', `Stream ${this.name} is unavailable: ${problem}. ${remedy}`, { cause });
  }
}

export async function* streamNamesUnder(bus: Bus, subject: string): AsyncGenerator<string> {
  for (let offset = 0; ; ) {
    const request = Buffer.from(JSON.stringify({ subject, offset }));
    const reply = await bus
      .request(`${bus.jetStreamPrefix}.STREAM.NAMES`, request, REQUEST_TIMEOUT_MS)
      .catch(asValue);
    const {
      streams,
      total = 0,
      error,
    }: ApiReply<{ streams?: string[] | null; total?: number }> = reply instanceof Refusal
      ? { error: { description: 'it does not answer' } }
      : JSON.parse(bodyOf(reply).toString());
    if (error)
      throw new Refusal(
        'unavailable',
        `JetStream lists no streams: ${error.description}. Check that it is enabled, and that this user may read it.`,
      );
    yield* streams ?? [];
    offset += streams?.length ?? total;
    if (offset >= total) return;
  }
}

function isOutOfSpace({ err_code: code, description }: ApiError): boolean {
  return OUT_OF_SPACE.includes(code) || (code === STORE_FAILED && /maximum|no space/.test(description));
}

function unsafeSettingsOf(config: StreamConfig): string[] {
  const checks: [unsafe: boolean, setting: string][] = [
    [config.max_age > 0, 'an age limit'],
    [config.max_msgs_per_subject > 0, 'a limit per subject'],
    [config.discard !== 'new', 'discard "old"'],
    [config.retention !== 'limits', `retention "${config.retention}"`],
    [config.storage !== 'file', 'memory storage'],
  ];
  return checks.filter(([unsafe]) => unsafe).map(([, setting]) => setting);
}
