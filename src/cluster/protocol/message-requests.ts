import type { Refusal } from '../../base/refusal.ts';
import { type JsonPath, JsonSource } from '../../base/text/json-reader.ts';
import { parseJsonKeeping } from '../../base/text/json-shape.ts';
import { base64Blob, type Codec, demand, text } from '../../codec/codec.ts';
import { asObject, list, optional, struct, withDefault } from '../../codec/composite.ts';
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
} from '../../formats/streams/message.ts';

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
    if (data === undefined) return publicationFields.fromJson(fields);
    demand(
      fields.content === undefined && (fields.contentType ?? 'json') === 'json',
      'has data, which is JSON content, beside other content or another contentType; give one',
    );
    if (!(data instanceof JsonSource)) throw new Error('A publication must be parsed with parseMessagesJson');
    const content = Buffer.from(data.text);
    return publicationFields.fromJson({
      ...fields,
      contentType: 'json',
      content: content.toString('base64'),
    });
  },
};

/**
 * Parses a list of messages, or a request that holds one as `messages`. Each `data` stays as it was written.
 */
export function parseMessagesJson(json: Buffer | string, what: string): unknown {
  const isAt = (path: JsonPath): boolean =>
    typeof path.at(-2) === 'number' && path.length === (path[0] === 'messages' ? 3 : 2);
  return parseJsonKeeping(json, what, { name: 'data', isAt });
}

export const submittedMessages = list(messageOrRefusal, MESSAGES_PER_REQUEST_MAX);
export const publications = list(publication, MESSAGES_PER_REQUEST_MAX);
export const verdicts = list(messageVerdict, MESSAGES_PER_REQUEST_MAX);
