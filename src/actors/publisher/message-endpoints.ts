import { memoized } from '../../base/collections.ts';
import { asValue, Refusal } from '../../base/refusal.ts';
import type { ServiceEndpoint } from '../../bus/service.ts';
import type { LedgerFollower } from '../../cluster/logs.ts';
import type { MessageRouter } from '../../cluster/message-router.ts';
import type { Messenger } from '../../cluster/protocol/endpoint.ts';
import { PUBLISHER } from '../../cluster/protocol/endpoints.ts';
import { tenantKeyOf } from '../../formats/keys/derived-secrets.ts';
import type { SigningKey } from '../../formats/keys/identity.ts';
import { ethereumMessageDigest } from '../../formats/keys/identity.ts';
import { KEY_TYPES } from '../../formats/keys/key-types.ts';
import { type MessageVerdict, refusedWith } from '../../formats/streams/message.ts';
import { MessageWriter, type Publication } from '../../formats/streams/message-writer.ts';
import type { Ledger } from '../../projections/ledger/ledger.ts';
import { resolveStreamId } from '../../rules/ledger/streams/commands.ts';
import { clusterHoldsKey } from '../../rules/ledger/streams/readers.ts';
import { Registry, streamNotFound } from '../../rules/ledger/streams/registry.ts';
import { Directory, tenantNotFound } from '../../rules/ledger/vaults/directory.ts';

export type MessageEndpointDeps = {
  messenger: Messenger;
  ledger: Ledger;
  ledgerRunner: LedgerFollower;
  messages: MessageRouter;
  wallet: SigningKey;
};

/** Streams for whoever is on NATS, and for the node's own API where the wallet signs. */
export function messageEndpoints({
  messenger,
  ledger,
  ledgerRunner,
  messages,
  wallet,
}: MessageEndpointDeps): ServiceEndpoint[] {
  const writerWith = (key: SigningKey): Writer => ({
    account: key.address,
    writer: new MessageWriter({
      genesis: ledger.genesis,
      identity: {
        keyType: KEY_TYPES[0],
        publicKey: key.address,
        sign: (payload) => key.sign(ethereumMessageDigest(payload)),
      },
      send: (signed) => messages.submit(signed),
      async settingsOf(streamId) {
        await ledgerRunner.sync();
        return (await new Registry(ledger).stream(streamId)) ?? Promise.reject(streamNotFound(streamId));
      },
      keyFor: () => Promise.reject(clusterHoldsKey()),
    }),
  });
  const walletWriter = writerWith(wallet);
  const tenantWriters = new Map<string, Writer>();

  return [
    messenger.answer(PUBLISHER.messages, async (request) => ({
      verdicts: await messages.submit(request.messages),
    })),
    messenger.answer(PUBLISHER.publish, async (request) => ({
      verdicts: await publishAll(walletWriter, request.messages),
    })),
    messenger.answer(PUBLISHER.publishAs, async ({ tenant, messages: publications }) => {
      if (!tenantWriters.has(tenant)) await ledgerRunner.sync();
      if (!(await new Directory(ledger).tenantNamed(tenant))) throw tenantNotFound(tenant);
      const writer = memoized(tenantWriters, tenant, () => writerWith(tenantKeyOf(wallet, tenant)));
      return { verdicts: await publishAll(writer, publications) };
    }),
    messenger.answer(PUBLISHER.read, (query) =>
      messages.read({ ...query, streamId: resolveStreamId(query.streamId, wallet.address) }, { fresh: true }),
    ),
  ];
}

/** A bare name is one of the streams of `account`. */
type Writer = { account: Buffer; writer: MessageWriter };

function publishAll({ account, writer }: Writer, publications: Publication[]): Promise<MessageVerdict[]> {
  const verdicts = publications.map(async (publication): Promise<MessageVerdict> => {
    const outcome = await writer
      .publish({ ...publication, streamId: resolveStreamId(publication.streamId, account) })
      .catch(asValue);
    if (!(outcome instanceof Refusal))
      return { status: 'accepted', position: outcome.position, reason: null, message: null };
    if (outcome.isTransient) throw outcome;
    return refusedWith(outcome);
  });
  return Promise.all(verdicts);
}
