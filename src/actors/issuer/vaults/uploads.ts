import { EMPTY, hex } from '../../../base/bytes.ts';
import { at, collect } from '../../../base/collections.ts';
import { asValue, orThrow, Refusal } from '../../../base/refusal.ts';
import type { ServiceEndpoint } from '../../../bus/service.ts';
import type { Shard } from '../../../cluster/logs.ts';
import type { Messenger } from '../../../cluster/protocol/endpoint.ts';
import type { RefusalReport } from '../../../cluster/protocol/endpoints.ts';
import { NOTICES, reportOfRefusal } from '../../../cluster/protocol/endpoints.ts';
import type { AnsweredVersion, Opening, Storing } from '../../../cluster/protocol/vaults.ts';
import { UPLOADS_PER_REQUEST_MAX, VAULT_UPLOADS } from '../../../cluster/protocol/vaults.ts';
import { isUploading } from '../../../cluster/uploads-under-way.ts';
import { decode } from '../../../codec/codec.ts';
import type { VaultEvent, VersionContent } from '../../../events/vaults.ts';
import { hashOfContent, sizeOfContent, vaultEvent } from '../../../events/vaults.ts';
import type { Recorder } from '../../../log/log-runner.ts';
import { readAppliedEntry } from '../../../log/log-tree.ts';
import { LOG_KINDS } from '../../../projections/log-kinds.ts';
import { readLifecycle, vaultKeys } from '../../../projections/vaults/rows.ts';
import type { VaultsDraft } from '../../../projections/vaults/vaults-draft.ts';
import type { Vault } from '../../../rules/ledger/vaults/directory.ts';
import { mayShare, openContent, uploadStatusOf, type VaultContent } from '../../../rules/vaults/contents.ts';
import type { Version } from '../../../rules/vaults/versions.ts';
import { keepsVersions, retentionFor } from '../../../rules/vaults/versions.ts';
import { Downloads } from './downloads.ts';
import { withExpiry } from './lifecycle.ts';
import { requireQuota } from './quota.ts';
import type { VaultAccess, VaultDeps } from './vault-access.ts';

// The issuer's part in an upload to a vault. A request that is repeated changes nothing.

/** An upload is left alone for this long, so that most have ended before anyone asks about them. */
const ORPHAN_AGE_MS_MIN = 2000;

type Runner = Shard<'vaults'>['runner'];
type Step<T> = (draft: VaultsDraft, record: Recorder<VaultEvent>) => Promise<T>;

export function vaultUploadEndpoints(access: VaultAccess): ServiceEndpoint[] {
  const { messenger } = access.deps;
  const downloads = new Downloads();
  return [
    messenger.answer(VAULT_UPLOADS.open, async ({ node, uploads, ...address }) => {
      const { runner, vault } = await access.forWriting(address);
      return {
        outcomes: await submitEach(
          runner,
          uploads.map((upload) => opening(access, vault, node, upload)),
        ),
      };
    }),
    messenger.answer(VAULT_UPLOADS.extend, async ({ shard, usedElsewhere, ...upload }) => {
      await (await access.followed(shard)).runner.submit(async (draft) => {
        const { owner, size } = orThrow(openContent(await draft.contents.get(upload.uploadId)));
        await requireQuota(access, draft, { owner, usedElsewhere, added: upload.size - size });
        return { type: 'ContentExtended', ...upload };
      });
      return {};
    }),
    messenger.answer(VAULT_UPLOADS.store, async ({ versions, usedElsewhere, ...address }) => {
      const { runner, vault } = await access.forWriting(address);
      const prefetch = (draft: VaultsDraft): Promise<unknown> =>
        draft.prefetch(versions.map((version) => ({ ...version, vaultId: vault.id })));
      return {
        outcomes: await submitEach(
          runner,
          versions.map((version) => storing(access, vault, version, usedElsewhere)),
          prefetch,
        ),
      };
    }),
    messenger.answer(VAULT_UPLOADS.abandon, async ({ shard, uploadId }) => {
      await abandon(messenger, (await access.latest(shard)).runner, uploadId);
      return {};
    }),
    messenger.answer(VAULT_UPLOADS.statuses, async ({ shard, uploadIds }) => {
      const contents = await (await access.latest(shard)).state.contents(uploadIds);
      const isBeingRead = downloads.snapshot();
      return { statuses: contents.map((content) => content && uploadStatusOf(content, isBeingRead)) };
    }),
    messenger.answer(VAULT_UPLOADS.download, (notice) => {
      downloads.note(notice);
      return {};
    }),
    messenger.answer(VAULT_UPLOADS.files, async ({ shard, uploadIds }) => {
      const contents = await (await access.latest(shard)).state.contents(uploadIds);
      return {
        files: contents.flatMap((content) =>
          content?.status === 'kept' && content.reference
            ? { reference: content.reference, wrappedKey: content.wrappedKey }
            : [],
        ),
      };
    }),
    messenger.answer(VAULT_UPLOADS.releases, async ({ shard, from }) => ({
      uploadIds: await (await access.latest(shard)).state.releases(from, UPLOADS_PER_REQUEST_MAX),
    })),
    messenger.answer(VAULT_UPLOADS.chunks, async ({ shard, uploadId, page }) => ({
      addresses: await chunksOfPage(await access.latest(shard), uploadId, page),
    })),
  ];
}

/** Resolves with the upload id. A file that the vault keeps already is stored again under its present one. */
function opening(
  access: VaultAccess,
  { id: vaultId, owner }: Vault,
  node: Buffer,
  { reference, usedElsewhere, ...upload }: Opening,
): Step<Buffer> {
  return async (draft, record) => {
    await draft.open({ vaultId });
    if (await draft.contents.get(upload.uploadId)) return upload.uploadId;
    await requireQuota(access, draft, { owner, usedElsewhere, added: upload.size });
    const kept = reference && (await draft.rows.get(vaultKeys.contentByReference(vaultId, reference)));
    if (kept && mayShare((await draft.contents.get(kept)) as VaultContent, upload.addresses)) return kept;
    await record({ type: 'ContentOpened', vaultId, node, ...upload });
    return upload.uploadId;
  };
}

function storing(
  access: VaultAccess,
  { id: vaultId, owner }: Vault,
  { retainUntil: until, mode, ...terms }: Storing,
  usedElsewhere: number | null,
): Step<AnsweredVersion> {
  return async (draft, record) => {
    const { vault, versions } = await draft.open({ vaultId });
    const rules = await readLifecycle(draft.rows, vaultId);
    const earlier = await versions.present(terms.key, terms.versionId);
    if (earlier && isSameContent(earlier, terms)) return withExpiry(rules, earlier);
    if (usedElsewhere !== null)
      await requireQuota(access, draft, { owner, usedElsewhere, added: sizeOfContent(terms) });
    const retention = orThrow(retentionFor(vault, { until, mode }, draft.entry.time));
    await record({
      type: 'VersionStored',
      vaultId,
      vault: vault.name,
      isNull: !keepsVersions(vault),
      retention,
      ...terms,
    });
    return withExpiry(rules, (await versions.current(terms.key)) as Version);
  };
}

/** An encrypted file has another reference each time that it is sent. */
function isSameContent(one: VersionContent, other: VersionContent): boolean {
  const nameOf = (content: VersionContent): string =>
    `${sizeOfContent(content)} ${content.file?.wrappedKey ? '' : hex(hashOfContent(content))}`;
  return nameOf(one) === nameOf(other);
}

/** Each step records at most one event, and has its own refusal. */
function submitEach<T>(
  runner: Runner,
  steps: Step<T>[],
  prefetch?: (draft: VaultsDraft) => Promise<unknown>,
): Promise<{ result: T | null; refusal: RefusalReport | null }[]> {
  const prepared = new WeakSet<VaultsDraft>();
  const outcomes = steps.map(async (step) => {
    const result = await runner
      .submitMany({ events: 1, bytes: 0 }, async (draft, record) => {
        if (!prepared.has(draft)) await prefetch?.(draft);
        prepared.add(draft);
        return step(draft, record);
      })
      .catch(asValue);
    return result instanceof Refusal
      ? { result: null, refusal: reportOfRefusal(result) }
      : { result, refusal: null };
  });
  return Promise.all(outcomes);
}

/** The log decides a race with the upload's version: whichever comes second is refused. */
async function abandon({ bus }: Messenger, runner: Runner, uploadId: Buffer): Promise<void> {
  const event = await runner.submit(async ({ contents }) =>
    (await contents.get(uploadId))?.status === 'open' ? { type: 'ContentAbandoned', uploadId } : null,
  );
  if (event) bus.notify(bus.subject(NOTICES.uploadEnded), EMPTY);
}

/** Abandons the open uploads that no node runs any more, in the shards that this node serves. */
export async function abandonOrphans({ messenger, logs, ledger, servers, peers }: VaultDeps): Promise<void> {
  for (const { state, runner } of ledger.rulesVersion < LOG_KINDS.vaults.events.since
    ? []
    : await logs.shardsOf('vaults')) {
    if (!servers.isServedHere(state.log)) continue;
    for (const uploadId of await collect(state.openUploadIds())) {
      const [content] = await state.contents([uploadId]);
      if (
        content?.status !== 'open' ||
        Math.abs(messenger.bus.clock.steady() - content.openedAt) < ORPHAN_AGE_MS_MIN
      )
        continue;
      if (!(await isUploading(peers, content.node, uploadId))) await abandon(messenger, runner, uploadId);
    }
  }
}

/** Null after the last page. */
export async function chunksOfPage(
  { state, runner }: Shard<'vaults'>,
  uploadId: Buffer,
  page: number,
): Promise<Buffer[] | null> {
  const place = await state.placeOfPage(uploadId, page);
  if (!place) return null;
  const { events } = await readAppliedEntry(runner.log, runner.tree, place.entry);
  return (
    decode(vaultEvent, at(events, place.event), 'event') as VaultEvent<'ContentOpened' | 'ContentExtended'>
  ).addresses;
}
