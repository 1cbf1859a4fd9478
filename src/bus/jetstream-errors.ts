import { Refusal } from '../base/refusal.ts';

/** An error as JetStream's API and its acknowledgements give it. `code` is like HTTP's status. */
export type ApiError = { code?: number; err_code: number; description: string };

export const STREAM_NOT_FOUND = 10059;
export const MESSAGE_NOT_FOUND = 10037;
export const STREAM_EXISTS_OTHERWISE = 10058;
export const NO_SUITABLE_SERVERS = 10005;
export const NOT_CLUSTERED = 10074;
export const WRONG_LAST_SEQUENCE = [10071, 10164];
export const ACCOUNT_FULL = 10002;
export const PURGE_FAILED = 10051;

const NO_SPACE = /no space left|quota exceeded|not enough space/i;
const RAISE_STORAGE =
  "Raise the server's max_file_store or the account's max_file, or lower --log-max-bytes.";
const FULL_STREAM = 'Raise its limit with "nats stream edit". Nothing has been dropped.';

/** The errors that come from a limit or a setting, by their `err_code`. Waiting does not mend them. */
const LIMITS: Record<number, [reason: 'storage_full' | 'unavailable', remedy: string]> = {
  [ACCOUNT_FULL]: ['storage_full', "Raise the NATS account's storage limit, max_file."],
  10023: ['storage_full', "Raise the NATS server's max_file_store."],
  10047: ['storage_full', RAISE_STORAGE],
  10027: [
    'unavailable',
    "Raise the NATS account's max_streams: Skep needs one for the ledger, each shard and each member.",
  ],
  10113: ['unavailable', 'The NATS account has max_bytes_required, so give --log-max-bytes, such as 1GiB.'],
  10122: ['unavailable', "Lower --log-max-bytes, or raise the NATS account's disk_max_stream_bytes."],
  10120: ['unavailable', 'Give the NATS account limits for this many replicas, or set --log-replicas.'],
  10054: [
    'unavailable',
    'If "skep move" has frozen it, start the node on the NATS that the logs were moved to. Otherwise remove the limit with "nats stream edit --max-msg-size=-1".',
  ],
  10065: [
    'unavailable',
    'Another stream takes its subject. Narrow that stream, or choose another --cluster.',
  ],
  10109: ['unavailable', 'Sealing cannot be undone: export the cluster, and restore it into new streams.'],
};

/** An election can give these errors too, so they are tried again, but with their own remedy. */
const PASSING: Record<number, string> = {
  10039: 'Enable JetStream for the NATS account, or check --nats-js-prefix.',
  10076: 'Enable JetStream on the NATS server. One whose disk has been full turns it off until it restarts.',
  10118: 'Start the NATS server that holds it.',
  10167: 'NATS has more writes than it can take. Try again shortly.',
};

const CHECK_SERVERS =
  'Check that a majority of the NATS servers run, with JetStream enabled, and try again. ' +
  'A server whose disk has been full needs a restart.';

/** Words the refusals of one stream. `isEmbedded` means that a node restarts its server when needed. */
export class StreamErrors {
  constructor(
    private readonly stream: string,
    private readonly isEmbedded: () => boolean,
  ) {}

  /** The refusal for an error that will come again, and that stored nothing. Null for any other. */
  lasting({ code, err_code: id, description }: ApiError): Refusal | null {
    if (NO_SPACE.test(description)) return this.storeFailed(description);
    if (/maximum (bytes|messages)/.test(description)) return this.full(description);
    if (/insufficient storage/.test(description)) return this.full(description, RAISE_STORAGE);
    const unlisted = "Check the stream's settings and the limits of the NATS account.";
    const [reason, remedy] = LIMITS[id] ?? (code === 400 ? ['unavailable', unlisted] : []);
    if (!reason || !remedy) return null;
    return reason === 'storage_full' ? this.full(description, remedy) : this.refused(description, remedy);
  }

  of(error: ApiError): Refusal {
    return this.lasting(error) ?? this.unavailable(error.description, { remedy: PASSING[error.err_code] });
  }

  /** From 2.14 on, a server stores nothing more in a stream after one failed write, until it restarts. */
  storeFailed(description: string): Refusal {
    const isFull = NO_SPACE.test(description);
    const problem = isFull
      ? 'the disk of the NATS server is full, or was'
      : 'the NATS server cannot write it';
    const remedy = isFull ? 'Free some space' : 'Check its disk';
    const then = this.isEmbedded()
      ? 'and writes resume by themselves'
      : 'and then restart that server: from version 2.14 on, nothing else makes it write again';
    const message = `Stream ${this.stream} takes no writes: ${problem} (${description}). ${remedy}, ${then}.`;
    return new Refusal(isFull ? 'storage_full' : 'unavailable', message);
  }

  full(problem: string, remedy = FULL_STREAM): Refusal {
    return new Refusal('storage_full', `Stream ${this.stream} is full (${problem}). ${remedy}`);
  }

  refused(problem: string, remedy: string): Refusal {
    return new Refusal('unavailable', `NATS refuses stream ${this.stream}: ${problem}. ${remedy}`);
  }

  unavailable(problem: string, options: { remedy?: string | undefined; cause?: unknown } = {}): Refusal {
    const { remedy = CHECK_SERVERS, cause } = options;
    return new Refusal('unavailable', `Stream ${this.stream} is unavailable: ${problem}. ${remedy}`, {
      cause,
    });
  }
}

/** Whether the account, the server or its disk had no room, which the stream's own state does not show. */
export function isBeyondStream({ err_code: id, description }: ApiError): boolean {
  return LIMITS[id]?.[0] === 'storage_full' || NO_SPACE.test(description);
}

export const SEALED: ApiError = { err_code: 10109, description: 'it is sealed' };
export const MESSAGE_TOO_LARGE: ApiError = {
  err_code: 10054,
  description: 'an entry exceeds its max_msg_size',
};
