import type { StreamInfo } from 'nats';
import { collect } from '../base/collections.ts';
import { asValue, isRefusal, Refusal } from '../base/refusal.ts';
import { type Bus, bodyOf, Denial } from './bus.ts';
import {
  type ApiOptions,
  type ApiReply,
  askJetStream,
  REQUEST_TIMEOUT_MS,
  streamNamesUnder,
} from './jetstream-api.ts';
import {
  type ApiError,
  MESSAGE_NOT_FOUND,
  MESSAGE_TOO_LARGE,
  NO_SUITABLE_SERVERS,
  NOT_CLUSTERED,
  PURGE_FAILED,
  SEALED,
  STREAM_EXISTS_OTHERWISE,
  STREAM_NOT_FOUND,
  StreamErrors,
  WRONG_LAST_SEQUENCE,
} from './jetstream-errors.ts';
import { unsafeSettingsOf } from './stream-settings.ts';
import type { WriteFailure } from './write-failures.ts';

export { streamNamesUnder };

/** After `conflict` and `not_sent` this attempt can never be stored. After `unknown` it still may. */
export type AppendOutcome = 'appended' | 'conflict' | 'not_sent' | 'unknown';

export type StreamState = {
  /** How many messages are gone from its start. */
  dropped: number;
  lastSequence: number;
  messages: number;
  replicas: number;
  bytes: number;
  /** Null if it has no limit. */
  maxBytes: number | null;
  unsafeSettings: string[];
};
export type StoredMessage = { bytes: Buffer; receivedAt: number };

/** The server failed while it stored a message. What it wrote may still show after its restart. */
export class UnconfirmedAppend extends Refusal {}

type Attempt = { outcome: AppendOutcome; failure?: WriteFailure };

/** It delays the next try of an append, and a server that has failed answers at once. */
const DIAGNOSIS_TIMEOUT_MS = 500;
/** At least what the server adds to a message in its store, and to one in a reply. */
const RECORD_OVERHEAD_BYTES = 64;
const REPLY_OVERHEAD_BYTES = 4096;
/** No stream gets this long, so an append that expects it is always turned down. */
const UNREACHABLE_SEQUENCE = Number.MAX_SAFE_INTEGER;

/**
 * An append-only stream with one subject. It is read by sequence number from its leader, without
 * consumers, so a reader leaves nothing behind on the server and sets its own pace.
 */
export class JetStream {
  private readonly errors: StreamErrors;

  constructor(
    private readonly bus: Bus,
    readonly name: string,
    private readonly subject: string,
    private readonly messageBytesMax = bus.payloadBytesMax,
  ) {
    this.errors = new StreamErrors(name, () => bus.isEmbedded);
  }

  /** Why its writes fail now, if they do. */
  get failure(): WriteFailure | undefined {
    return this.bus.writeFailures.of(this.name);
  }

  /** Leaves an existing stream as it is. False if there are too few servers for these replicas. */
  async create(description: string, replicas: number, maxBytes?: number | null): Promise<boolean> {
    return (await this.tryCreate(description, replicas, maxBytes)) === 'exists';
  }

  /** As `create`, but it tells a cluster that lacks servers from a server that is in no cluster. */
  async tryCreate(
    description: string,
    replicas: number,
    maxBytes?: number | null,
  ): Promise<'exists' | 'too_few_servers' | 'not_clustered'> {
    if (await this.state()) return 'exists';
    const { error } = await this.call('CREATE', {
      name: this.name,
      description,
      subjects: [this.subject],
      storage: 'file',
      retention: 'limits',
      discard: 'new',
      num_replicas: replicas,
      max_bytes: maxBytes ?? -1,
      deny_delete: true,
    });
    if (!error || error.err_code === STREAM_EXISTS_OTHERWISE) return 'exists';
    if (error.err_code === NOT_CLUSTERED) return 'not_clustered';
    const refusal = this.errors.lasting(error);
    if (refusal?.reason === 'storage_full') throw refusal;
    if (error.err_code === NO_SUITABLE_SERVERS) return 'too_few_servers';
    throw refusal ? new Refusal('bad_configuration', refusal.message) : this.errors.of(error);
  }

  /**
   * Only for a stream that the ledger does not name. The server's word that it never held a message allows
   * it.
   */
  async delete(): Promise<void> {
    const state = await this.state();
    if (!state) return;
    if (state.lastSequence > 0)
      throw new Refusal('not_permitted', `Stream ${this.name} has held messages, so it is not deleted.`);
    const { error } = await this.call('DELETE', null);
    if (error && error.err_code !== STREAM_NOT_FOUND) throw this.errors.of(error);
  }

  /**
   * Drops the messages up to and with this one. The caller must know of a `LogTrimmed` in the ledger
   * that reaches as far, which is recorded only once the archives hold them.
   */
  async trim(sequence: number): Promise<void> {
    // The server takes a missing sequence for "all", and some versions take 1 for that too.
    if (!Number.isSafeInteger(sequence) || sequence < 1)
      throw new RangeError(`Cannot trim ${sequence} messages`);
    const { error } = await this.call('PURGE', { seq: sequence + 1 });
    if (error) throw this.errors.of(error);
  }

  /** Null if there is no such stream. */
  async state(): Promise<StreamState | null> {
    const info = await this.info();
    if (!info) return null;
    const { state, config } = info;
    return {
      dropped: Math.max(0, state.first_seq - 1),
      lastSequence: state.last_seq,
      messages: state.messages,
      replicas: config.num_replicas,
      bytes: state.bytes,
      maxBytes: config.max_bytes > 0 ? config.max_bytes : null,
      unsafeSettings: unsafeSettingsOf(config),
    };
  }

  async get(sequence: number): Promise<StoredMessage | null> {
    type Found = { message: { data?: string; time: string } };
    const replyBytes = Math.ceil((this.messageBytesMax * 4) / 3) + REPLY_OVERHEAD_BYTES;
    const { error, message } = await this.call<Found>('MSG.GET', { seq: sequence }, { replyBytes });
    if (error?.err_code === MESSAGE_NOT_FOUND) return null;
    if (error) throw this.errors.of(error);
    return { bytes: Buffer.from(message.data ?? '', 'base64'), receivedAt: Date.parse(message.time) };
  }

  /** Throws if another try would fail alike. Either way `bus.writeFailures` learns how it went. */
  async append(lastSequence: number, body: Buffer, headers: Record<string, string>): Promise<AppendOutcome> {
    const startedAt = performance.now();
    const { outcome, failure } = await this.attempt(lastSequence, body, headers);
    if (!failure && !this.failure) return outcome;
    const headerBytes = JSON.stringify(expecting(lastSequence, headers)).length;
    const bytes = body.length + headerBytes + this.subject.length + RECORD_OVERHEAD_BYTES;
    if (outcome === 'appended') this.bus.writeFailures.recordSuccess(this.name, bytes);
    if (!failure) return outcome;
    this.bus.writeFailures.record(this.name, { ...failure, bytes }, startedAt);
    if (!failure.isLasting) return outcome;
    const { refusal } = failure;
    throw outcome === 'unknown' ? new UnconfirmedAppend(refusal.reason, refusal.message) : refusal;
  }

  /** What the stream's leader, settings and size hold against a message of this size. */
  async checkLimits(bytes: number): Promise<WriteFailure | null> {
    const info = await this.info().catch(asValue);
    if (info instanceof Refusal) return passing(info);
    if (!info) return passing(this.errors.unavailable('it is missing', { remedy: 'Restore it.' }));
    const { state, config } = info;
    if (config.sealed) return lasting(this.errors.of(SEALED));
    if (config.max_msg_size > 0 && bytes > config.max_msg_size)
      return lasting(this.errors.of(MESSAGE_TOO_LARGE));
    if (config.max_msgs > 0 && state.messages >= config.max_msgs)
      return lasting(this.errors.full(`its max_msgs is ${config.max_msgs}`));
    if (config.max_bytes > 0 && state.bytes + bytes >= config.max_bytes)
      return lasting(this.errors.full(`its max_bytes is ${config.max_bytes}`));
    return null;
  }

  /** Takes the way of an append, through permissions, leader, quorum and store, and adds no message. */
  async rehearseAppend(): Promise<WriteFailure | null> {
    const { failure } = await this.send(UNREACHABLE_SEQUENCE, Buffer.alloc(0), {});
    return failure ?? this.checkStore(REQUEST_TIMEOUT_MS);
  }

  private async attempt(
    lastSequence: number,
    body: Buffer,
    headers: Record<string, string>,
  ): Promise<Attempt> {
    // A store that has failed answers no append, so asking it first spares the wait.
    const known = this.failure?.isLasting ? await this.checkStore(DIAGNOSIS_TIMEOUT_MS) : null;
    if (known?.isLasting) return { outcome: 'not_sent', failure: known };
    const sent = await this.send(lastSequence, body, headers);
    if (sent.outcome !== 'unknown') return sent;
    const found = await this.checkStore(DIAGNOSIS_TIMEOUT_MS);
    return found?.isLasting ? { outcome: 'unknown', failure: found } : sent;
  }

  private async send(lastSequence: number, body: Buffer, headers: Record<string, string>): Promise<Attempt> {
    let ack: ApiReply<{ seq?: number }>;
    try {
      const reply = await this.bus.request(
        this.subject,
        body,
        REQUEST_TIMEOUT_MS,
        expecting(lastSequence, headers),
      );
      ack = JSON.parse(bodyOf(reply).toString());
    } catch (error) {
      const outcome = isRefusal(error, 'no_responder') ? 'not_sent' : 'unknown';
      const problem = outcome === 'not_sent' ? `nothing takes ${this.subject}` : 'it confirms no write';
      const refusal = this.unanswered(error, problem);
      return { outcome, failure: error instanceof Denial ? lasting(refusal) : passing(refusal) };
    }
    const { error, seq } = ack;
    if (!error) return { outcome: seq === lastSequence + 1 ? 'appended' : 'unknown' };
    if (WRONG_LAST_SEQUENCE.includes(error.err_code)) return { outcome: 'conflict' };
    const refusal = this.errors.lasting(error);
    if (refusal) return { outcome: 'not_sent', failure: lasting(refusal, error) };
    return { outcome: 'unknown', failure: passing(this.errors.of(error)) };
  }

  /**
   * A purge is the one request that needs a quorum and gives the error at which a store has stopped.
   * This one removes nothing, since no message has the subject that it names.
   */
  private async checkStore(timeoutMs: number): Promise<WriteFailure | null> {
    const nothing = { filter: `${this.subject}.none`, seq: 2 };
    const reply = await this.call('PURGE', nothing, { timeoutMs }).catch(asValue);
    // Where purges are forbidden, nothing can be learnt.
    if (reply instanceof Refusal) return reply.cause instanceof Denial ? null : passing(reply);
    const { error } = reply;
    if (error?.err_code !== PURGE_FAILED || /closed|sealed/.test(error.description)) return null;
    return lasting(this.errors.storeFailed(error.description));
  }

  private async info(): Promise<StreamInfo | null> {
    const { error, ...info } = await this.call<StreamInfo>('INFO', null);
    if (error?.err_code === STREAM_NOT_FOUND) {
      // A replica that is still setting the stream up says so too. The list is the cluster leader's word.
      const isListed = (await collect(streamNamesUnder(this.bus, this.subject))).includes(this.name);
      if (isListed) throw this.errors.unavailable('it is being created or restored');
      return null;
    }
    if (error) throw this.errors.of(error);
    // Without a leader any replica may answer, with figures that lag.
    if (info.config.num_replicas > 1 && !info.cluster?.leader)
      throw this.errors.unavailable('it has no leader');
    return info;
  }

  private call<T>(operation: string, request: object | null, options?: ApiOptions): Promise<ApiReply<T>> {
    return askJetStream<T>(this.bus, `STREAM.${operation}.${this.name}`, request, options).catch((cause) => {
      throw isRefusal(cause, 'overloaded') ? cause : this.unanswered(cause, 'JetStream does not answer');
    });
  }

  private unanswered(cause: unknown, problem: string): Refusal {
    if (cause instanceof Denial) return new Refusal('unavailable', cause.message, { cause });
    return this.errors.unavailable(this.bus.connected ? problem : 'NATS is unreachable', { cause });
  }
}

function expecting(lastSequence: number, headers: Record<string, string>): Record<string, string> {
  return { ...headers, 'Nats-Expected-Last-Sequence': String(lastSequence) };
}

function lasting(refusal: Refusal, error?: ApiError): WriteFailure {
  return { refusal, isLasting: true, bytes: 0, error };
}

function passing(refusal: Refusal): WriteFailure {
  return { refusal, isLasting: false, bytes: 0 };
}
