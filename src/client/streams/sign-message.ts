import { asBuffer, parseHex } from '../../base/bytes.ts';
import type { Identity } from '../../formats/keys/key-pairs.ts';
import { type MessageRef, payloadOf, type Scheme, signedMessage } from '../../formats/streams/message.ts';

export type MessageFields = MessageRef & {
  streamId: string;
  msgChainId: string;
  content: Uint8Array;
  partition?: number;
  prevMsgRef?: MessageRef | null;
  contentType?: 'json' | 'binary';
  scheme?: Scheme;
};

/**
 * Signs with no network, for whoever keeps their own chains. The result is the JSON form that
 * `streams.submit` takes.
 */
export function signMessage(
  identity: Identity,
  genesis: string,
  fields: MessageFields,
): Record<string, unknown> {
  const { partition = 0, prevMsgRef = null, contentType = 'json', scheme = 'skep' } = fields;
  const unsigned = {
    ...fields,
    partition,
    prevMsgRef,
    contentType,
    scheme,
    content: asBuffer(fields.content),
    publisherId: identity.publicKey,
    keyType: identity.keyType,
  };
  const signature = identity.sign(payloadOf(parseHex(genesis, 32, 'genesis hash'), unsigned));
  return signedMessage.toJson({ ...unsigned, signature }) as Record<string, unknown>;
}
