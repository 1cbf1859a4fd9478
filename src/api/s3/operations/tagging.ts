import { orThrow } from '../../../base/refusal.ts';
import { VAULTS } from '../../../cluster/protocol/vaults.ts';
import type { Tags } from '../../../events/vaults.ts';
import type { Vault } from '../../../rules/ledger/vaults/directory.ts';
import { checkTags } from '../../../rules/vaults/versions.ts';
import { readXml } from '../body/payload.ts';
import type { Call } from '../call.ts';
import type { HeaderValues } from '../http/errors.ts';
import type { Answer } from '../http/reply.ts';
import { versionHeader } from '../objects/headers.ts';
import { requestedVersion } from '../objects/lookup.ts';
import type { XmlElement } from '../xml/reader.ts';
import { malformedXml } from '../xml/reader.ts';
import type { XmlChildren } from '../xml/writer.ts';
import { xmlResult } from '../xml/writer.ts';

export function tagsIn(parent: XmlElement): Tags {
  const tags = parent
    .all('Tag')
    .map((tag) => ({ name: tag.only('Key', 'Value').requiredText('Key'), value: tag.textOf('Value') ?? '' }));
  return orThrow(checkTags(tags) ?? tags);
}

export function tagsXml(tags: Tags): XmlChildren {
  return { Tag: tags.map(({ name, value }) => ({ Key: name, Value: value })) };
}

export async function getObjectTagging(call: Call): Promise<Answer> {
  const { vault, version } = await requestedVersion(call);
  const tags = version.tags.toSorted((one, other) => (one.name < other.name ? -1 : 1));
  return { headers: versionHeader(vault, version), xml: xmlResult('Tagging', { TagSet: tagsXml(tags) }) };
}

export async function putObjectTagging(call: Call): Promise<Answer> {
  const vault = await call.vault();
  const set = (await readXml(call, 'Tagging')).only('TagSet').child('TagSet');
  if (!set) throw malformedXml('Tagging lacks TagSet');
  return { headers: await setTags(call, vault, tagsIn(set.only('Tag'))) };
}

export async function deleteObjectTagging(call: Call): Promise<Answer> {
  return { status: 204, headers: await setTags(call, await call.vault(), []) };
}

async function setTags(
  { services, key, request: { versionId } }: Call,
  vault: Vault,
  tags: Tags,
): Promise<HeaderValues> {
  const { version } = await services.issuers.askVault(vault, VAULTS.tag, { key, versionId, tags });
  return versionHeader(vault, version);
}
