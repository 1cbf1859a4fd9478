import { EMPTY } from '../../base/bytes.ts';
import type { Refusal } from '../../base/refusal.ts';
import type { Value } from '../../codec/codec.ts';
import {
  account,
  blob,
  bool,
  bytes,
  hash32,
  oneOf,
  signature,
  text,
  uint,
  uint256,
  uintUpTo,
} from '../../codec/codec.ts';
import { extensible, list, optional, struct, withDefault } from '../../codec/composite.ts';
import { columns, packed, table } from '../../codec/table.ts';
import { command, label, signedCommand, tenantName } from '../../events/commands.ts';
import { ledgerEvent } from '../../events/ledger.ts';
import { nodeEvent } from '../../events/localstore.ts';
import {
  addresses,
  ownerChunk,
  postage,
  ROOT_COPIES_MAX,
  rootCopies,
  rootCopy,
  tagProgress,
  uploadId,
} from '../../events/stamps.ts';
import { rangeProof } from '../../events/sync-statements.ts';
import { RANGE_LEAVES_MAX } from '../../formats/ethereum/trie.ts';
import { MESSAGES_PER_REQUEST_MAX, signedMessage } from '../../formats/streams/message.ts';
import { BUCKET_DEPTH, RUN_SLOTS_MAX } from '../../formats/swarm/stamp.ts';
import { hashes } from '../../log/entry.ts';
import { logName } from '../../log/names.ts';
import { ownerChunkRecord, tagRecord, usageRecord } from '../../projections/stamps/rows.ts';
import { indexClaim, indexClaimFields, possessionFields, reachedLogs } from '../../proofs/member-reports.ts';
import { messagePage, pageQuery } from '../../proofs/message-page.ts';
import { citedEntry, outsideFields } from '../../proofs/receipt-format.ts';
import { endpointsOf, shared } from './endpoint.ts';
import { publications, submittedMessages, verdicts } from './message-requests.ts';

// What the actors ask of one another. The syncer's part, which runs between nodes, is in sync.ts.

const publisher = endpointsOf('publisher');
export const PUBLISHER = {
  /** Stores a file that fits one message. */
  put: shared(publisher('put', { batchId: hash32, content: blob(8 * 1024 * 1024) }, { reference: hash32 })),
  isUploading: publisher('uploading', { uploadId }, { uploading: bool }),
  /** Messages that are signed already. */
  messages: shared(publisher('messages', { messages: submittedMessages }, { verdicts })),
  /** Content that the cluster's wallet signs. */
  publish: shared(publisher('publish', { messages: publications }, { verdicts }, 60_000)),
  /** The same in the name of a tenant's account. */
  publishAs: shared(
    publisher('publish-as', { tenant: tenantName, messages: publications }, { verdicts }, 60_000),
  ),
  read: shared({ ...publisher('read', pageQuery, {}), reply: messagePage }),
};

export const COMMANDS_PER_REQUEST_MAX = 100;
export const refusalReport = struct({
  reason: text(64),
  message: text(4096),
  revertData: optional(text(1024)),
});
export type RefusalReport = Value<typeof refusalReport>;

export function reportOfRefusal({ reason, message, revertData }: Refusal): RefusalReport {
  return { reason, message, revertData: revertData ?? null };
}

const validator = endpointsOf('validator');
export const VALIDATOR = {
  /** `ticket` names payloads that are staged in this node's slot files. */
  store: validator('store', { ticket: uint, postage, deferred: bool }, {}),
  /** The same without postage: for cache, and for repairs. */
  keep: validator('keep', { ticket: uint, addresses, repairsOnly: bool }, {}),
  /** Spares every candidate that has been used since it was selected. */
  evict: validator(
    'evict',
    { candidates: table({ address: columns.hash32, accessTick: columns.uint48 }, RUN_SLOTS_MAX) },
    { evicted: uint },
  ),
  /** Answers once the damage that reads have found so far is in the log. */
  recordDamage: validator('damage', {}, {}),
  /** Any node event that names no slots, and that no other log must allow. The rules decide. */
  record: validator('record', { event: nodeEvent }, {}),
  /** How far the collector has come with a log's erasures or releases. The node's own key must sign that. */
  progress: validator('progress', { event: nodeEvent, signature }, {}),
  /** Erases one page of the chunks of a log's n-th erasure. `found` is false after the last. */
  erase: validator('erase', { log: logName, number: uint, page: uint }, { found: bool }),
  /** Keeps or drops these uploads of a vault's batch, as their vaults log says. The reply has their new states. */
  settle: validator(
    'settle',
    { batchId: hash32, uploadIds: list(uploadId, 1024) },
    { statuses: list(optional(oneOf('open', 'kept', 'dropped')), 1024) },
  ),

  /** A ledger event that needs no command, such as an expiry. */
  observe: shared(validator('observe', { event: ledgerEvent }, {})),
  command: shared(validator('command', { signed: signedCommand }, { event: ledgerEvent })),
  /** Several in order, each with its own verdict: null if it was applied. */
  commands: shared(
    validator(
      'commands',
      { signed: list(signedCommand, COMMANDS_PER_REQUEST_MAX) },
      { refusals: list(optional(refusalReport), COMMANDS_PER_REQUEST_MAX) },
    ),
  ),
  /** A command in the name of the cluster's wallet. */
  transact: shared(validator('transact', { command }, { event: ledgerEvent })),
  /** A command in the name of a tenant's account. */
  transactAs: shared(validator('transact-as', { tenant: tenantName, command }, { event: ledgerEvent })),
  account: shared(validator('account', { address: account }, { nonce: uint, balance: uint256 })),
  batch: shared(
    validator(
      'batch',
      { batchId: hash32 },
      { owner: account, label, depth: uint, immutable: bool, secondsLeft: uint },
    ),
  ),
  /** The latest ledger entry, vouched for with the cluster key, for a node that starts from its state. */
  syncPoint: shared(
    validator(
      'sync-point',
      {},
      { server: hash32, position: uint, hash: hash32, frontier: hashes, signature },
      5000,
    ),
  ),
  stateRange: validator(
    'state-range',
    { stateRoot: hash32, root: hash32, from: hash32, limit: uintUpTo(RANGE_LEAVES_MAX) },
    { range: rangeProof },
  ),
  /** Messages of one log that fit one entry. */
  accept: validator(
    'accept',
    { log: logName, messages: list(signedMessage, MESSAGES_PER_REQUEST_MAX) },
    { verdicts },
  ),
  page: validator('page', { ...pageQuery, fresh: withDefault(bool, true) }, { page: messagePage }),
  /** Signs the checkpoint of the ledger's first `size` entries, as this member has replayed them. */
  witness: validator('witness', { size: uint }, { signature: bytes(68) }, 3000),
  /** Brings the log's anchor in the ledger up to its end, and announces its erasures there. */
  anchor: validator('anchor', { log: logName }, {}),
  inclusion: validator(
    'inclusion',
    { log: logName, index: uint, size: uint },
    { position: uint, hash: hash32, root: hash32, proof: hashes },
  ),
  consistency: validator(
    'consistency',
    { log: logName, from: uint, size: uint },
    { oldRoot: hash32, root: hash32, proof: hashes },
  ),
  /**
   * What a receipt needs from the ledger's tree, for a head of this size. `quorumSize` is a checkpoint to
   * include. With `whole`, a node that began from a synced state refuses.
   */
  history: validator(
    'history',
    { log: logName, index: uint, ledgerIndex: uint, size: uint, quorumSize: optional(uint), whole: bool },
    { cited: optional(citedEntry), outside: optional(struct(outsideFields)) },
  ),
  /** What the node says that its log comes to, for an audit to check. */
  claim: validator('claim', {}, indexClaimFields, 3000),
  /** The same, signed, with how far the node has followed each log. */
  report: validator(
    'report',
    { challenge: hash32 },
    { claim: indexClaim, reached: reachedLogs, signature },
    3000,
  ),
  /** Rereads these chunks, and signs which are sound. */
  possession: validator('possession', { challenge: hash32, addresses }, possessionFields),
};

export const LISTED_MAX = 1000;
export const USAGE_BATCHES_MAX = 1000;
/** Together they fit one stamp run. */
export const BUNDLE_UPLOADS_MAX = 64;
export const SMALL_UPLOAD_CHUNKS_MAX = 32;

const issuer = endpointsOf('issuer');
const upload = { batchId: hash32, uploadId };
const uploadState = { status: optional(oneOf('open', 'completed', 'abandoned')), node: optional(hash32) };
/** How many erasures the batch had had when the upload was first stamped. Null under version 1 of the rules. */
const erasures = { erasures: uint };

export const ISSUER = {
  /** The addresses must be distinct. Bee's form takes one. */
  stamp: {
    ...issuer('stamp', { ...upload, addresses, form: oneOf('run', 'bee') }, {}),
    reply: extensible({ postage }, erasures),
  },
  /** One run for several small uploads, but for those that are refused. */
  stampEach: {
    ...issuer(
      'stamp-each',
      { batchId: hash32, uploads: list(packed(columns.hash32, SMALL_UPLOAD_CHUNKS_MAX), BUNDLE_UPLOADS_MAX) },
      {},
    ),
    reply: extensible(
      { postage: optional(postage), refusals: list(optional(refusalReport), BUNDLE_UPLOADS_MAX) },
      erasures,
    ),
  },
  claim: issuer('claim', { postage }, {}),
  open: issuer('open', { ...upload, node: hash32 }, {}),
  complete: {
    ...issuer('complete', {}, {}),
    request: extensible(
      { ...upload, files: list(struct({ reference: hash32, size: uint }), BUNDLE_UPLOADS_MAX) },
      erasures,
    ),
  },
  /** Too late if the upload has completed. The reply says how it ended. */
  abandon: issuer('abandon', upload, uploadState),
  upload: issuer('upload', upload, uploadState),
  /** For batches of one shard. */
  usage: issuer(
    'usage',
    { batchIds: list(hash32, USAGE_BATCHES_MAX) },
    { usages: list(usageRecord, USAGE_BATCHES_MAX) },
  ),
  /** The first entry of this shard that completed the file. */
  completion: issuer(
    'completion',
    { shard: uint, reference: hash32 },
    { found: optional(struct({ index: uint, time: uint })) },
  ),
  /** One page of the files that have completed under a batch. A page may be empty before the last. */
  files: issuer(
    'batch-files',
    { batchId: hash32, from: blob(64) },
    {
      files: list(struct({ reference: hash32, size: uint, time: uint }), LISTED_MAX),
      next: optional(blob(64)),
    },
  ),
  buckets: issuer('buckets', { batchId: hash32 }, { counts: packed(columns.uint32, 2 ** BUCKET_DEPTH) }),
};

const OWNER_CHUNKS_PER_REQUEST_MAX = 256;
const limit = withDefault(uintUpTo(LISTED_MAX), LISTED_MAX);

/** The issuer of the pins' batch keeps all pins and tags. */
export const PINS = {
  /** Ends a pin's upload. If the reference is pinned already, that upload is abandoned. */
  pin: issuer('pin', { uploadId, reference: hash32 }, { isNew: bool }),
  unpin: issuer('unpin', { reference: hash32 }, {}),
  /** In order of their references. */
  list: issuer(
    'pins',
    { from: withDefault(blob(33), EMPTY), limit },
    { pins: list(struct({ reference: hash32, uploadId }), LISTED_MAX) },
  ),
  page: issuer('pin-page', { uploadId, page: uint }, { addresses: optional(addresses) }),
  /** The upload ids of the pins that were removed, from the n-th on. */
  removed: issuer('unpins', { from: uint }, { uploadIds: list(uploadId, LISTED_MAX) }),
};

export const TAGS = {
  create: issuer('tag-create', {}, { uid: uint }),
  advance: issuer('tag-advance', tagProgress, {}),
  delete: issuer('tag-delete', { uid: uint }, {}),
  /** From this uid on, passing over `offset` of them. */
  list: issuer(
    'tags',
    { from: uint, offset: uint, limit },
    { tags: list(tagRecord, LISTED_MAX), hasMore: bool },
  ),
};

/** Asked of the shard that the address falls into. */
export const OWNER_CHUNKS = {
  write: issuer('soc-write', { reference: hash32, batchId: hash32, ...ownerChunk }, {}),
  read: issuer(
    'soc-read',
    { addresses: list(hash32, OWNER_CHUNKS_PER_REQUEST_MAX) },
    { chunks: list(optional(ownerChunkRecord), OWNER_CHUNKS_PER_REQUEST_MAX) },
  ),
};

export const ROOT_COPIES = {
  /** For roots that fall into one shard. */
  write: issuer('copies-write', { roots: rootCopies }, {}),
  /** Each address may be a root's, its copy's or a replica's. The shard knows only the roots that fall into it. */
  read: issuer(
    'copies-read',
    { shard: uint, addresses: list(hash32, ROOT_COPIES_MAX) },
    { roots: list(optional(rootCopy), ROOT_COPIES_MAX) },
  ),
};

const collector = endpointsOf('collector');
export const COLLECTOR = {
  /** Evicts cache down to 90% of the capacity now, also if it is not full. */
  collect: collector('collect', {}, { gcSize: uint, capacity: uint }),
  /** How many of the log's messages this node's archive holds. */
  archived: collector('archived', { log: logName }, { messages: uint }, 3000),
  /**
   * Archives the log's first `messages`, and blanks what they erase. The reply is as for `archived`. `hasOldCopies`
   * means that the node has saved damaged archives, which it does not rewrite.
   */
  blank: collector(
    'blank',
    { log: logName, messages: uint },
    { messages: uint, hasOldCopies: bool },
    300_000,
  ),
  /** Answers once this node has carried out every erasure that the ledger announces. */
  erase: collector('erase', {}, { hasSetAside: bool }, 600_000),
  /** Prunes the state trie now, and answers when that is done. */
  prune: collector('prune', {}, { oldest: uint, liveNodes: uint, removedNodes: uint }, 600_000),
};

/** Subjects of notices, which are sent to all and answered by none. */
export const NOTICES = {
  ledger: 'notice.ledger',
  uploadEnded: 'notice.upload',
  heartbeat: 'notice.heartbeat',
  expiring: 'notice.expiring',
  messages: 'notice.messages',
  ownerChunk: 'notice.soc',
  envelope: 'notice.pss',
  tally: 'notice.tally',
};
