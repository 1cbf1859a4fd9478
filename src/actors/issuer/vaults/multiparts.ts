import { EMPTY } from '../../../base/bytes.ts';
import { collect, mapAhead } from '../../../base/collections.ts';
import { orThrow } from '../../../base/refusal.ts';
import type { ServiceEndpoint } from '../../../bus/service.ts';
import { NOTICES } from '../../../cluster/protocol/endpoints.ts';
import { MULTIPARTS } from '../../../cluster/protocol/vaults.ts';
import { decode, encode } from '../../../codec/codec.ts';
import { struct } from '../../../codec/composite.ts';
import { numberedPart } from '../../../events/vaults.ts';
import { listMultiparts } from '../../../projections/vaults/listing.ts';
import { readLifecycle, readMultipart, VAULT_SPACES } from '../../../projections/vaults/rows.ts';
import { abortOf } from '../../../rules/vaults/lifecycle.ts';
import type { Multipart } from '../../../rules/vaults/multipart.ts';
import { multipartRecord, openMultipart, partRecord } from '../../../rules/vaults/multipart.ts';
import type { Row, RowSource } from '../../../storage/key-value.ts';
import { keyOf, numberBytes } from '../../../storage/keys.ts';
import { requireQuota } from './quota.ts';
import type { AddressedVault, VaultAccess } from './vault-access.ts';

// The issuer's part in multipart uploads. A request that is repeated changes nothing.

const ABORTS_AT_ONCE = 16;

export function multipartEndpoints(access: VaultAccess): ServiceEndpoint[] {
  const { messenger } = access.deps;
  const { bus } = messenger;
  return [
    messenger.answer(MULTIPARTS.start, async (request) => {
      const { runner, vault, state } = await access.forWriting(request);
      const { multipartId, key } = request;
      const multipart = await runner.submitMany({ events: 1, bytes: 0 }, async (draft, record) => {
        const { multiparts } = await draft.open({ vaultId: vault.id });
        if (!(await multiparts.get(multipartId)))
          await record({ ...request, type: 'MultipartStarted', vaultId: vault.id });
        return orThrow(openMultipart(await multiparts.get(multipartId), key));
      });
      return { multipart, abort: abortOf(await readLifecycle(state.store, vault.id), multipart) };
    }),

    messenger.answer(MULTIPARTS.parts, async ({ multipartId, key, after, limit, ...address }) => {
      const {
        state: { store },
        vault,
      } = await access.forReading(address);
      const scan = {
        prefix: keyOf(VAULT_SPACES.openPart, vault.id, multipartId),
        start: numberBytes(after + 1),
        limit,
      };
      const rows = limit > 0 ? await collect(store.scan(scan)) : [];
      // The upload is read last, so that one which has just ended is not taken for one without parts.
      const multipart = orThrow(openMultipart(await readMultipart(store, vault.id, multipartId), key));
      const parts = rows.map(({ value }) => decode(partRecord, value, 'part'));
      return { multipart, parts, abort: abortOf(await readLifecycle(store, vault.id), multipart) };
    }),

    messenger.answer(MULTIPARTS.store, async ({ multipartId, key, parts, usedElsewhere, ...address }) => {
      const {
        runner,
        vault: { id: vaultId },
      } = await access.forWriting(address);
      const storing = parts.map((part) =>
        runner.submit(async (draft) => {
          const { multiparts, vault } = await draft.open({ vaultId });
          const earlier = await multiparts.part(
            orThrow(openMultipart(await multiparts.get(multipartId), key)),
            part.number,
          );
          const event = { type: 'PartStored', vaultId, multipartId, ...part } as const;
          if (earlier && encode(struct(numberedPart), earlier).equals(encode(struct(numberedPart), part)))
            return null;
          if (usedElsewhere !== null)
            await requireQuota(access, draft, { owner: vault.owner, usedElsewhere, added: part.file.size });
          return event;
        }),
      );
      await Promise.all(storing);
      return {};
    }),

    messenger.answer(MULTIPARTS.abort, async ({ multipartId, key, ...address }) => {
      const {
        runner,
        vault: { id: vaultId },
      } = await access.forWriting(address);
      await runner.submit(async (draft) => {
        orThrow(openMultipart(await (await draft.open({ vaultId })).multiparts.get(multipartId), key));
        return { type: 'MultipartAborted', vaultId, multipartId };
      });
      bus.notify(bus.subject(NOTICES.uploadEnded), EMPTY);
      return {};
    }),

    messenger.answer(MULTIPARTS.list, async (request) => {
      const { state, vault } = await access.forReading(request);
      return listMultiparts(state.store, vault.id, request, access.pageBytesMax);
    }),
  ];
}

/** Each upload is judged again in the entry that aborts it, since it may have got a part meanwhile. */
export async function abortMultiparts(
  { state: { store }, runner, vault: { id: vaultId } }: AddressedVault,
  isDue: (multipart: Multipart, rows: RowSource) => Promise<boolean> | boolean,
): Promise<void> {
  const abort = async ({ value }: Row): Promise<void> => {
    const seen = decode(multipartRecord, value, 'multipart');
    if (!(await isDue(seen, store))) return;
    const { multipartId } = seen;
    await runner.submit(async ({ rows }) => {
      const multipart = await readMultipart(rows, vaultId, multipartId);
      return multipart && (await isDue(multipart, rows))
        ? { type: 'MultipartAborted', vaultId, multipartId }
        : null;
    });
  };
  for await (const _ of mapAhead(
    store.scan({ prefix: keyOf(VAULT_SPACES.multipart, vaultId) }),
    ABORTS_AT_ONCE,
    abort,
  ));
}
