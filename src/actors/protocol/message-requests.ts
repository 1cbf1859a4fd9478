import { base64Blob, type Codec, text } from '../../events/codec.ts';
import { asObject, list, optional, struct, withDefault } from '../../events/composite.ts';
import {
  CONTENT_BYTES_MAX,
  contentType,
  MESSAGES_PER_REQUEST_MAX,
  messageVerdict,
  parseMessage,
  partition,
  type SignedMessage,
  signedMessage,
  streamId,
} from '../../events/message.ts';
import type { Refusal } from '../../refusal.ts';

/** In JSON, a message that is malformed is refused alone. */
const messageOrRefusal: Codec<SignedMessage | Refusal> = {
  ...(signedMessage as Codec<SignedMessage | Refusal>),
  fromJson: parseMessage,
};

const publicationFields = struct({
  streamId,
  partition: optional(partition),
  partitionKey: optional(text(1024)),
  contentType: withDefault(contentType, 'binary'),
  content: base64Blob(CONTENT_BYTES_MAX),
});

/** Content for the cluster's wallet to sign. In JSON, `data` may stand for JSON content. */
export const publication: typeof publicationFields = {
  ...publicationFields,
  fromJson(json) {
    const { data, ...fields } = asObject(json);
    const content =
      data === undefined
        ? {}
        : { contentType: 'json', content: Buffer.from(JSON.stringify(data)).toString('base64') };
    return publicationFields.fromJson({ ...fields, ...content });
  },
};

export const submittedMessages = list(messageOrRefusal, MESSAGES_PER_REQUEST_MAX);
export const publications = list(publication, MESSAGES_PER_REQUEST_MAX);
export const verdicts = list(messageVerdict, MESSAGES_PER_REQUEST_MAX);
