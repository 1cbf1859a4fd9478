/** Every named refusal, with the kind of fault it is. Each transport maps kinds to its own codes. */
const KINDS = {
  malformed: 'invalid',
  bad_configuration: 'invalid',
  bad_signature: 'invalid',
  nonce_too_low: 'invalid',
  nonce_too_high: 'invalid',
  wrong_chain: 'invalid',
  bad_proof: 'invalid',
  zero_address: 'invalid',
  overflow: 'invalid',
  allowance_exceeded: 'invalid',
  permit_expired: 'invalid',
  receiver_refused: 'invalid',
  unknown_function: 'invalid',
  invalid_amount: 'invalid',
  wrong_cluster: 'invalid',
  not_permitted: 'invalid',
  rule_broken: 'invalid',
  invalid_depth: 'invalid',
  insufficient_amount: 'invalid',
  out_of_funds: 'invalid',
  batch_exists: 'invalid',
  owner_mismatch: 'invalid',
  bucket_mismatch: 'invalid',
  invalid_index: 'invalid',
  slot_taken: 'invalid',
  invalid_chunk: 'invalid',
  invalid_file: 'invalid',
  upload_aborted: 'invalid',
  stream_state: 'invalid',
  invalid_manifest: 'invalid',
  invalid_collection: 'invalid',
  precondition_failed: 'changed',
  stream_exists: 'invalid',
  members_outdated: 'invalid',
  upgrade_needed: 'invalid',
  invalid_partition: 'invalid',
  scheme_refused: 'invalid',
  key_type_refused: 'invalid',
  out_of_order: 'invalid',
  encryption_required: 'invalid',
  not_encrypted: 'invalid',
  stale_key: 'invalid',
  bad_ciphertext: 'invalid',
  no_key: 'forbidden',
  invalid_name: 'invalid',
  key_too_long: 'invalid',
  invalid_retention: 'invalid',
  no_object_lock: 'invalid',
  invalid_tag: 'invalid',
  invalid_part: 'invalid',
  part_order: 'invalid',
  part_too_small: 'invalid',
  multipart_not_found: 'absent',
  cheque_replayed: 'invalid',
  cheque_not_covered: 'invalid',
  cheque_misdirected: 'invalid',
  chequebook_exists: 'conflict',
  swap_disabled: 'forbidden',
  not_staked: 'invalid',
  not_playing: 'invalid',
  step_early: 'invalid',
  step_late: 'invalid',
  step_repeated: 'invalid',
  reveal_mismatch: 'invalid',
  stake_frozen: 'conflict',
  stake_in_play: 'conflict',
  too_few_chunks: 'conflict',
  vault_exists: 'conflict',
  vault_not_empty: 'conflict',
  vault_state: 'conflict',
  tenant_exists: 'conflict',
  object_locked: 'forbidden',
  quota_exceeded: 'forbidden',
  vault_not_found: 'absent',
  key_not_found: 'absent',
  version_not_found: 'absent',
  tenant_not_found: 'absent',
  erased: 'gone',
  archive_damaged: 'broken',
  unauthorized: 'unauthorized',
  permission_denied: 'forbidden',
  foreign_host: 'forbidden',
  foreign_origin: 'forbidden',
  bucket_full: 'unpaid',
  not_found: 'absent',
  batch_not_found: 'absent',
  stream_not_found: 'absent',
  state_pruned: 'absent',
  method_not_allowed: 'wrong_method',
  too_large: 'oversized',
  range_not_satisfiable: 'out_of_range',
  batch_not_usable: 'unusable',
  overloaded: 'overloaded',
  internal: 'broken',
  chunk_damaged: 'broken',
  not_built: 'not_built',
  unavailable: 'unavailable',
  no_responder: 'unavailable',
  no_answer: 'unavailable',
  outcome_unknown: 'unavailable',
  content_released: 'unavailable',
  log_halted: 'unavailable',
  storage_full: 'full',
} as const;

const STATUS_CODES = {
  invalid: 400,
  unauthorized: 401,
  unpaid: 402,
  forbidden: 403,
  absent: 404,
  wrong_method: 405,
  conflict: 409,
  gone: 410,
  changed: 412,
  oversized: 413,
  out_of_range: 416,
  unusable: 422,
  overloaded: 429,
  broken: 500,
  not_built: 501,
  unavailable: 503,
  full: 507,
} as const;

export type Reason = keyof typeof KINDS;

/** An expected "no": a stable reason for programs, and a cause and remedy for people. */
export class Refusal extends Error {
  override readonly name = 'Refusal';
  /** What the contract that this rule stands for would revert with, in 0x-hex. */
  readonly revertData: string | undefined;

  constructor(
    readonly reason: Reason,
    message: string,
    options?: ErrorOptions & { revertData?: string | undefined },
  ) {
    super(message, options);
    this.revertData = options?.revertData;
  }

  get kind(): (typeof KINDS)[Reason] {
    return KINDS[this.reason];
  }

  /** The code for HTTP and for NATS service errors. */
  get status(): number {
    return STATUS_CODES[this.kind];
  }

  /** Whether it lies with the one who refuses, so that later or elsewhere the same request may do. */
  get isTransient(): boolean {
    return ['overloaded', 'broken', 'unavailable', 'full'].includes(this.kind);
  }

  /** Rebuilds a refusal that crossed a wire. */
  static revive(reason: unknown, message: string, revertData?: string): Refusal {
    const known = typeof reason === 'string' && Object.hasOwn(KINDS, reason);
    return new Refusal(known ? (reason as Reason) : 'internal', message, { revertData });
  }
}

export function isRefusal(error: unknown, ...reasons: Reason[]): error is Refusal {
  return error instanceof Refusal && (reasons.length === 0 || reasons.includes(error.reason));
}

/** Rules return refusals as values. This is where a caller turns one into a throw. */
export function orThrow<T>(outcome: T | Refusal): T {
  if (outcome instanceof Refusal) throw outcome;
  return outcome;
}

/** The reverse of `orThrow`. Faults are still thrown. */
export function attempt<T>(action: () => T): T | Refusal {
  try {
    return action();
  } catch (error) {
    return asValue(error);
  }
}

/** For `promise.catch`: a refusal becomes the result, and a fault is thrown on. */
export function asValue(error: unknown): Refusal {
  if (error instanceof Refusal) return error;
  throw error;
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** The `code` of a system or library error, such as ENOENT. */
export function codeOf(error: unknown): unknown {
  return error instanceof Error && 'code' in error ? error.code : undefined;
}

/** Quotes a user's text for a message: short, on one line, and harmless to a terminal. */
export function quote(text: string, lengthMax = 80): string {
  const shown = text.length > lengthMax ? `${text.slice(0, lengthMax)}…` : text;
  return printable(JSON.stringify(shown));
}

/** Replaces control and direction-changing characters with escapes. */
export function printable(text: string): string {
  return text.replace(/[\p{Cc}\p{Bidi_Control}]/gu, (character) => {
    return `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`;
  });
}
