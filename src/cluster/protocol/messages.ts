import { account, bool, hash32, text, uint } from '../../codec/codec.ts';
import { list, optional, struct } from '../../codec/composite.ts';
import { erasureReason } from '../../events/stamps.ts';
import {
  keyAnswer,
  keyListing,
  keyQuery,
  keyRecipients,
  keyShareFields,
} from '../../formats/streams/encryption/key-share.ts';
import { groupKeyId, partition, streamId } from '../../formats/streams/message.ts';
import { logName } from '../../log/names.ts';
import { endpointsOf } from './endpoint.ts';

// What is asked of a messages log's validator beside messages: keys, erasures and use.

const validator = endpointsOf('validator');

export const ERASED_PER_REQUEST_MAX = 100_000;
const LONG_MS = 600_000;
const keyOwner = { streamId, publisher: hash32 };

export const MESSAGES = {
  share: validator('key-share', keyShareFields, {}),
  key: validator('key', keyQuery, keyAnswer),
  keys: validator('keys', { ...keyOwner, from: uint }, { keys: keyListing }),
  recipients: validator('key-recipients', { ...keyOwner, groupKeyId }, { recipients: keyRecipients }),
  /** `count` is how many of these positions were not erased before. */
  erase: validator(
    'erase-messages',
    { streamId, partition, from: uint, to: uint, reason: erasureReason },
    { count: uint, erasedAt: uint },
    LONG_MS,
  ),
  erasure: validator(
    'message-erasure',
    { streamId, partition, position: uint },
    { place: optional(struct({ entry: uint, event: uint })) },
  ),
  /** Answers once the log's erased messages have left NATS, or with `problem` if they cannot yet. */
  purge: validator(
    'purge',
    { log: logName },
    {
      problem: optional(text(4096)),
      members: list(
        struct({ overlay: hash32, problem: optional(text(4096)), isAway: bool, hasOldCopies: bool }),
        10_000,
      ),
    },
    LONG_MS,
  ),
  usage: validator('message-usage', { log: logName, account }, { used: uint }),
};
