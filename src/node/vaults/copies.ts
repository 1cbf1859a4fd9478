import type { VaultFileOrder } from '../../actors/publisher/orders.ts';
import { collect, mapAhead, slices } from '../../base/collections.ts';
import { asValue } from '../../base/refusal.ts';
import { BUNDLE_UPLOADS_MAX } from '../../cluster/protocol/endpoints.ts';
import type { AnsweredVersion, VersionTerms } from '../../cluster/protocol/vaults.ts';
import { MULTIPARTS } from '../../cluster/protocol/vaults.ts';
import { storeVersion, versionOfFile } from '../../cluster/vault-versions.ts';
import type { Attributes, NumberedPart, Part } from '../../events/vaults.ts';
import { openFile } from '../../formats/swarm/joiner.ts';
import type { Vault } from '../../rules/ledger/vaults/directory.ts';
import { sharesUploads } from '../../rules/vaults/contents.ts';
import type { Version } from '../../rules/vaults/versions.ts';
import type { Services } from '../services.ts';
import type { SkepNode } from '../skep-node.ts';
import type { MultipartName } from './multipart.ts';
import { storeParts } from './multipart.ts';
import { partsOf, referenceOfPart } from './objects.ts';

// A copy names its source's uploads if both vaults stand in one log. Otherwise it needs holds in its own.

export type Source = { vault: Vault; version: Version };

/** `terms` are the copy's. It keeps the parts, the references and the ETag of its source. */
export async function copyVersion(
  node: SkepNode,
  source: Source,
  vault: Vault,
  terms: VersionTerms,
): Promise<AnsweredVersion> {
  const { services } = node;
  const { issuers } = services;
  const { file } = source.version;
  if (file && !sharesUploads(source.vault, vault))
    return node.publish({ ...orderAgain(services, vault, file, terms.attributes), terms });
  if (file)
    return storeVersion(
      issuers,
      vault,
      { ...terms, ...versionOfFile(file) },
      await issuers.usedOutsideVaults(vault.owner),
    );

  const name = { key: terms.key, multipartId: terms.versionId };
  await issuers.askVault(vault, MULTIPARTS.start, { ...terms, ...name, checksumType: null });
  try {
    const parts = await collect(partsOf(services, source.vault, source.version));
    return await storeParts(services, vault, terms, await copyParts(node, source.vault, vault, name, parts));
  } catch (error) {
    // This gives the quota back at once. If it fails too, the upload is aborted once it has lain idle.
    await issuers.askVault(vault, MULTIPARTS.abort, name).catch(asValue);
    throw error;
  }
}

/** Makes whole parts of one vault those of an open upload in another, or in the same. */
export async function copyParts(
  node: SkepNode,
  from: Vault,
  vault: Vault,
  name: MultipartName,
  parts: NumberedPart[],
): Promise<NumberedPart[]> {
  const { services } = node;
  if (!sharesUploads(from, vault))
    return collect(
      mapAhead(parts, PARTS_SENT_AT_ONCE, (part) =>
        node.publish({
          ...orderAgain(services, vault, part.file, part),
          part: { ...name, number: part.number },
        }),
      ),
    );
  const usedElsewhere = await services.issuers.usedOutsideVaults(vault.owner);
  for (const some of slices(parts, BUNDLE_UPLOADS_MAX))
    await services.issuers.askVault(vault, MULTIPARTS.store, { ...name, parts: some, usedElsewhere });
  return parts;
}

const PARTS_SENT_AT_ONCE = 2;

/** A replica takes a new hold only with the chunk's bytes. It keeps one copy of them, unless they are encrypted anew. */
function orderAgain(
  { wallet, rebuilder }: Services,
  vault: Vault,
  file: Part,
  { etag, checksum }: Pick<Attributes, 'etag' | 'checksum'>,
): VaultFileOrder {
  async function* source(): AsyncGenerator<Buffer> {
    yield* (await openFile(referenceOfPart(wallet, file), rebuilder.fetcher())).read();
  }
  const { size, redundancyLevel, wrappedKey } = file;
  return {
    kind: 'object',
    vault,
    source: source(),
    size,
    redundancyLevel,
    encrypt: wrappedKey !== null,
    digests: () => ({ etag, checksum }),
  };
}
