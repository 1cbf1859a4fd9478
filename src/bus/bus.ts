import { isIP } from 'node:net';
import { checkServerIdentity } from 'node:tls';
import {
  connect,
  credsAuthenticator,
  ErrorCode,
  headers,
  type Msg,
  type NatsConnection,
  type NatsError,
  type TlsOptions,
} from 'nats';
import { Observable, Subject } from 'rxjs';
import { codeOf, isRefusal, messageOf, Refusal } from '../base/refusal.ts';
import { hangUpAbandonedDials } from './abandoned-dials.ts';
import { ServerClock } from './clock.ts';
import { spareCopies } from './large-messages.ts';
import { type Read, ReadBudget } from './read-budget.ts';
import { CRASH_SAFE_VERSION_MIN, isSupportedServer } from './server-version.ts';
import { WriteFailures } from './write-failures.ts';

export type BusOptions = {
  urls: string[];
  cluster: string;
  jetStreamPrefix?: string | undefined;
  user?: string | undefined;
  password?: string | undefined;
  token?: string | undefined;
  /** The content of a `.creds` file. */
  credentials?: string | undefined;
  tls?: { caFile?: string; certFile?: string; keyFile?: string } | undefined;
};

/** The name that a node gives to the server which it runs itself. */
export const EMBEDDED_SERVER_NAME = 'skep-embedded';

const PAYLOAD_BYTES_MIN = 256 * 1024;

/** A request that the NATS user's permissions forbid. */
export class Denial extends Refusal {
  constructor(subject: string, cause: NatsError) {
    const isReply = cause.permissionContext?.operation === 'subscription';
    const action = isReply ? 'subscribe to _INBOX.>' : `publish to ${subject}`;
    const message = `NATS denies this user the permission to ${action}. Allow it in the user's permissions.`;
    super(isReply ? 'no_answer' : 'no_responder', message, { cause });
  }
}

/** One cluster's share of a NATS connection. */
export class Bus {
  readonly clock = new ServerClock();
  readonly reconnects = new Subject<void>();
  /** The error replies of this connection's services. */
  readonly refusals = new Subject<Refusal>();
  readonly writeFailures = new WriteFailures();
  private readonly reads = new ReadBudget();
  private online = true;
  /** How to fail each request that awaits its reply. */
  private readonly pending = new Set<(cause: Error) => void>();

  private constructor(
    readonly connection: NatsConnection,
    readonly cluster: string,
    readonly payloadBytesMax: number,
    readonly jetStreamPrefix = '$JS.API',
  ) {
    spareCopies(connection);
    hangUpAbandonedDials(connection);
    void this.watchStatus();
  }

  static async connect(options: BusOptions): Promise<Bus> {
    const { urls, cluster, user, password, token, credentials, tls } = options;
    const connection = await connect({
      servers: urls,
      name: `skep-${cluster}`,
      user,
      pass: password,
      token,
      tls: tls && ({ ...tls, checkServerIdentity: identityCheckFor(urls) } as TlsOptions),
      authenticator: credentials === undefined ? undefined : credsAuthenticator(Buffer.from(credentials)),
      timeout: 5000,
      maxReconnectAttempts: -1,
      reconnectTimeWait: 250,
      ignoreAuthErrorAbort: true,
      pingInterval: 5000,
      noAsyncTraces: true,
    }).catch((cause) => {
      throw connectionRefusal(urls, cause);
    });
    const { version = '0', max_payload: payloadBytesMax = 0 } = connection.info ?? {};
    const problem = serverProblem(version, payloadBytesMax);
    if (!problem) return new Bus(connection, cluster, payloadBytesMax, options.jetStreamPrefix);
    await connection.close();
    throw new Refusal('bad_configuration', problem);
  }

  get connected(): boolean {
    return this.online && !this.connection.isClosed();
  }

  get serverVersion(): string {
    return this.connection.info?.version ?? 'unknown';
  }

  get clustered(): boolean {
    return Boolean(this.connection.info?.cluster) && !this.isLeaf;
  }

  /** Whether this is a single leaf server with its own JetStream. It names a cluster after itself. */
  get isLeaf(): boolean {
    const { cluster, server_name: name, jetstream } = this.connection.info ?? {};
    return Boolean(jetstream && cluster) && cluster === name;
  }

  /** Whether JetStream could have several servers, here or behind a leaf. Only JetStream knows for sure. */
  get mayBeClustered(): boolean {
    const { cluster, jetstream } = this.connection.info ?? {};
    return Boolean(cluster) || !jetstream;
  }

  get isEmbedded(): boolean {
    return this.connection.info?.server_name === EMBEDDED_SERVER_NAME;
  }

  /** Tokens are Skep's own names and hex. A user's text goes through `subjectToken`. */
  subject(...tokens: string[]): string {
    return ['skep', this.cluster, ...tokens].join('.');
  }

  /** `no_responder` means that nobody got the request. After `no_answer`, somebody may have. */
  async request(
    subject: string,
    body: Buffer,
    timeoutMs: number,
    extra: Record<string, string> = {},
  ): Promise<Msg> {
    if (!this.connected) {
      throw new Refusal('no_responder', 'The connection to NATS is down. Try again once it is back.');
    }
    const entries = Object.entries(extra);
    const sent = entries.length > 0 ? headers() : undefined;
    for (const [name, value] of entries) sent?.set(name, value);
    try {
      return await new Promise((resolve, reject) => {
        const reply = this.connection.request(subject, body, { timeout: timeoutMs, headers: sent });
        this.pending.add(reject);
        reply.then(resolve, reject).finally(() => this.pending.delete(reject));
      });
    } catch (cause) {
      if (codeOf(cause) === ErrorCode.NoResponders) {
        throw new Refusal('no_responder', `Nothing answers on ${subject}. Try again shortly.`, { cause });
      }
      if (codeOf(cause) === ErrorCode.PermissionsViolation) throw new Denial(subject, cause as NatsError);
      const problem = `No answer came on ${subject} (${messageOf(cause)}). Try again shortly.`;
      throw new Refusal('no_answer', problem, { cause });
    }
  }

  /** A request whose reply may be large. It waits until the connection's budget has room for that reply. */
  async read(subject: string, body: Buffer, timeoutMs: number, expected: Read): Promise<Msg> {
    const release = await this.reads.reserve(subject, expected);
    try {
      const reply = await this.request(subject, body, timeoutMs);
      release();
      return reply;
    } catch (error) {
      // A late reply may be queued on the server still. The answer to a ping comes after it.
      if (this.connected && isRefusal(error, 'no_answer')) this.connection.flush().then(release, release);
      else release();
      throw error;
    }
  }

  /** Best effort: a notice that is lost must be made up for by polling. */
  notify(subject: string, body: Buffer): void {
    if (this.connected) this.connection.publish(subject, body);
  }

  notices(subject: string): Observable<Buffer> {
    return new Observable((observer) => {
      const subscription = this.connection.subscribe(subject, {
        callback: (error, message) => (error ? observer.error(error) : observer.next(bodyOf(message))),
      });
      return () => subscription.unsubscribe();
    });
  }

  /** Answers requests outside any service. A handler that fails, or gives null, stays silent. */
  serve(
    subject: string,
    handle: (request: Buffer) => Promise<Buffer | null>,
    { queue }: { queue?: string } = {},
  ): void {
    const answer = async (message: Msg): Promise<void> => {
      const reply = await handle(bodyOf(message));
      if (reply) message.respond(reply);
    };
    this.connection.subscribe(subject, {
      queue,
      callback: (error, message) => void (error || answer(message).catch(() => {})),
    });
  }

  async close(): Promise<void> {
    await this.connection.close();
  }

  private async watchStatus(): Promise<void> {
    for await (const { type } of this.connection.status()) {
      if (type === 'disconnect' || type === 'reconnect') this.online = type === 'reconnect';
      if (type === 'reconnect') this.reconnects.next();
      // Their replies are most likely lost, and some would wait long for their timeout.
      if (type === 'disconnect') for (const fail of this.pending) fail(new Error('the connection broke'));
    }
  }
}

/**
 * A user's text as one token of a subject: all but ASCII letters, digits, `/`, `_` and `-` is
 * percent-encoded.
 */
export function subjectToken(text: string): string {
  return text.replace(/[^\w/-]+/g, (others) =>
    Buffer.from(others).toString('hex').toUpperCase().replace(/../g, '%$&'),
  );
}

export function bodyOf({ data }: { data: Uint8Array }): Buffer {
  return Buffer.from(data.buffer, data.byteOffset, data.length);
}

/** For a server that is named by its IP address, nats.js would hold the certificate against "localhost". */
function identityCheckFor(urls: string[]): typeof checkServerIdentity {
  const addresses = urls
    .map((url) => new URL(url).hostname.replace(/^\[|\]$/g, ''))
    .filter((host) => isIP(host) > 0);
  return (host, certificate) => {
    const failures = (host === 'localhost' && addresses.length > 0 ? addresses : [host]).map((name) =>
      checkServerIdentity(name, certificate),
    );
    return failures.includes(undefined) ? undefined : failures[0];
  };
}

function serverProblem(version: string, payloadBytesMax: number): string | null {
  if (!isSupportedServer(version)) {
    return `The NATS server is version ${version}. Upgrade it to ${CRASH_SAFE_VERSION_MIN} or later.`;
  }
  if (payloadBytesMax < PAYLOAD_BYTES_MIN) {
    return `The NATS server's max_payload is ${payloadBytesMax} bytes. Raise it to at least 256KB.`;
  }
  return null;
}

function connectionRefusal(urls: string[], cause: unknown): Refusal {
  if (/certificate|self.signed|tls/i.test(messageOf(cause))) {
    const remedy = 'Check --nats-tls-ca, and that the URL names the host in its certificate.';
    return new Refusal(
      'bad_configuration',
      `TLS with NATS at ${urls.join(', ')} failed (${messageOf(cause)}). ${remedy}`,
      { cause },
    );
  }
  const rejected = codeOf(cause) === ErrorCode.AuthorizationViolation;
  const problem = rejected
    ? `NATS at ${urls.join(', ')} rejected the credentials. Check --nats-creds or the user and password in --nats-url.`
    : `Cannot reach NATS at ${urls.join(', ')} (${messageOf(cause)}). Check --nats-url and that the server runs.`;
  return new Refusal(rejected ? 'bad_configuration' : 'unavailable', problem, { cause });
}
