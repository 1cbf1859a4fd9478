import { mapKey } from '../../base/bytes.ts';
import { at, groupBy, slicesBySize } from '../../base/collections.ts';
import { isRefusal, Refusal } from '../../base/refusal.ts';
import type { Issuers } from '../../cluster/log-servers.ts';
import type { Messenger } from '../../cluster/protocol/endpoint.ts';
import { BUNDLE_UPLOADS_MAX } from '../../cluster/protocol/endpoints.ts';
import type { AnsweredVersion, VersionTerms } from '../../cluster/protocol/vaults.ts';
import { VAULT_UPLOADS } from '../../cluster/protocol/vaults.ts';
import type { Replicator } from '../../cluster/replicator.ts';
import { resultOf, versionOfFile } from '../../cluster/vault-versions.ts';
import type { Part } from '../../events/vaults.ts';
import type { SigningKey } from '../../formats/keys/identity.ts';
import type { Chunk } from '../../formats/swarm/chunk.ts';
import type { StampSlot } from '../../formats/swarm/stamp.ts';
import { NO_UPLOAD, signPostage, slotsNaming, vaultBatchOf } from '../../formats/swarm/stamp.ts';
import type { Vault } from '../../rules/ledger/vaults/directory.ts';
import type { Waiting } from './lanes.ts';
import { Lanes } from './lanes.ts';

export type ObjectDeps = {
  messenger: Messenger;
  issuers: Issuers;
  replicator: Replicator;
  wallet: SigningKey;
};

/** A whole file's distinct chunks, and the version that is to name it. */
export type SmallObject = {
  vault: Vault;
  chunks: Chunk[];
  part: Part;
  terms: VersionTerms;
  usedElsewhere: number;
};

/** With `mayShare`, it is stored under the upload by which its vault keeps the same file, if there is one. */
type Attempt = SmallObject & { mayShare: boolean };
type Opened = Waiting<Attempt, AnsweredVersion> & { uploadId: Buffer };

/** Keeps a request within the smallest `max_payload`. */
const REQUEST_BYTES_MAX = 160 * 1024;
const VERSION_OVERHEAD_BYTES = 1024;

/** As the `Bundler`, for small objects of one vault. Each keeps its own upload id, so that it can go by itself. */
export class ObjectBundler {
  private readonly lanes = new Lanes<Attempt, AnsweredVersion>((bundle) => this.send(bundle));

  constructor(private readonly deps: ObjectDeps) {}

  /** A shared upload may be released before the version names it. The chunks are still here, so they go once more. */
  store(object: SmallObject): Promise<AnsweredVersion> {
    const attempt = (mayShare: boolean): Promise<AnsweredVersion> =>
      this.lanes.add(`${object.vault.id} ${mayShare}`, { ...object, mayShare });
    return attempt(true).catch((error) =>
      isRefusal(error, 'content_released', 'upload_aborted') ? attempt(false) : Promise.reject(error),
    );
  }

  private async send(bundle: Waiting<Attempt, AnsweredVersion>[]): Promise<void> {
    const { issuers, messenger, replicator, wallet } = this.deps;
    const { vault } = at(bundle, 0).item;
    const uploads = bundle.map(({ item: { chunks, part, usedElsewhere, mayShare } }) => ({
      ...part,
      reference: mayShare ? part.reference : null,
      usedElsewhere,
      addresses: chunks.map(({ address }) => address),
    }));
    const { outcomes } = await issuers.askVault(vault, VAULT_UPLOADS.open, {
      node: messenger.overlay,
      uploads,
    });
    const opened = bundle.flatMap((waiting, index): Opened[] => {
      const uploadId = resultOf(at(outcomes, index));
      if (uploadId instanceof Refusal) waiting.reject(uploadId);
      return uploadId instanceof Refusal ? [] : [{ ...waiting, uploadId }];
    });

    const run = { form: 'run', batchId: vaultBatchOf(vault.shard), uploadId: NO_UPLOAD } as const;
    await Promise.all(
      distinctRuns(opened).map(({ slots, bodies }) =>
        replicator.replicate({ postage: signPostage({ ...run, slots }, wallet), bodies }),
      ),
    );

    for (const some of slicesBySize(opened, BUNDLE_UPLOADS_MAX, REQUEST_BYTES_MAX, sizeOf)) {
      const versions = some.map(({ item: { terms, part }, uploadId }) => ({
        ...terms,
        ...versionOfFile({ ...part, uploadId }),
      }));
      const stored = await issuers.askVault(vault, VAULT_UPLOADS.store, { versions, usedElsewhere: null });
      for (const [index, { resolve, reject }] of some.entries()) {
        const version = resultOf(at(stored.outcomes, index));
        if (version instanceof Refusal) reject(version);
        else resolve(version);
      }
    }
  }
}

/** A run has each address once, so objects that share a chunk go into different ones. */
function distinctRuns(opened: readonly Opened[]): { slots: StampSlot[]; bodies: Chunk[] }[] {
  const runs: { slots: StampSlot[]; bodies: Chunk[]; taken: Set<string> }[] = [];
  for (const [{ item, uploadId }] of groupBy(opened, (each) => mapKey(each.uploadId)).values() as Iterable<
    [Opened]
  >) {
    const addresses = item.chunks.map(({ address }) => address);
    const names = addresses.map(mapKey);
    const run =
      runs.find(({ taken }) => !names.some((name) => taken.has(name))) ??
      at(runs, runs.push({ slots: [], bodies: [], taken: new Set() }) - 1);
    for (const name of names) run.taken.add(name);
    run.slots.push(...slotsNaming(uploadId, addresses));
    run.bodies.push(...item.chunks);
  }
  return runs;
}

/** A character takes up to three bytes. */
function sizeOf({ item: { terms } }: Opened): number {
  const { metadata, headers } = terms.attributes;
  const characters = [...metadata, ...headers, ...terms.tags].reduce(
    (sum, { name, value }) => sum + name.length + value.length,
    terms.key.length,
  );
  return VERSION_OVERHEAD_BYTES + 3 * characters;
}
