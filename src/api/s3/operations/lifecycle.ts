import { randomBytes } from 'node:crypto';
import { hex } from '../../../base/bytes.ts';
import { orThrow, quote } from '../../../base/refusal.ts';
import { VAULTS } from '../../../cluster/protocol/vaults.ts';
import type { LifecycleRule } from '../../../events/vaults.ts';
import { LIFECYCLE_RULES_MAX } from '../../../events/vaults.ts';
import { parseKey } from '../../../formats/vaults/names.ts';
import { checkLifecycle } from '../../../rules/vaults/lifecycle.ts';
import { retainUntilOf } from '../../vaults/requests.ts';
import { readXml } from '../body/payload.ts';
import type { Call } from '../call.ts';
import { notImplemented, S3Error } from '../http/errors.ts';
import type { Answer } from '../http/reply.ts';
import type { XmlElement } from '../xml/reader.ts';
import { malformedXml } from '../xml/reader.ts';
import type { XmlChildren } from '../xml/writer.ts';
import { xmlResult } from '../xml/writer.ts';
import { tagsIn, tagsXml } from './tagging.ts';

const FILTERS = ['Prefix', 'Tag', 'ObjectSizeGreaterThan', 'ObjectSizeLessThan'];
const ACTIONS = ['Expiration', 'NoncurrentVersionExpiration', 'AbortIncompleteMultipartUpload'];

export async function putBucketLifecycle(call: Call): Promise<Answer> {
  const vault = await call.vault();
  const written = (await readXml(call, 'LifecycleConfiguration')).only('Rule').children;
  if (written.length === 0 || written.length > LIFECYCLE_RULES_MAX)
    throw malformedXml(`it has ${written.length} rules. Give from 1 to ${LIFECYCLE_RULES_MAX}`);
  const rules = written.map(ruleIn);
  // The log's rules judge this again, but a number that is negative could not even be sent there.
  orThrow(checkLifecycle(rules));
  await call.services.issuers.askVault(vault, VAULTS.setLifecycle, { rules });
  return {};
}

export async function getBucketLifecycle(call: Call): Promise<Answer> {
  const vault = await call.vault();
  const { rules } = await call.services.issuers.askVault(vault, VAULTS.lifecycle, {});
  if (rules.length === 0)
    throw new S3Error(
      'NoSuchLifecycleConfiguration',
      `The bucket ${quote(vault.name)} has no lifecycle rules.`,
    );
  return { xml: xmlResult('LifecycleConfiguration', { Rule: rules.map(ruleXml) }) };
}

export async function deleteBucketLifecycle(call: Call): Promise<Answer> {
  await call.services.issuers.askVault(await call.vault(), VAULTS.setLifecycle, { rules: [] });
  return { status: 204 };
}

function ruleIn(rule: XmlElement): LifecycleRule {
  if (rule.children.some(({ name }) => name.endsWith('Transition')))
    throw notImplemented('A transition to another storage class');
  rule.only('ID', 'Status', 'Prefix', 'Filter', ...ACTIONS);
  const id = rule.textOf('ID') || hex(randomBytes(16));
  if (Buffer.byteLength(id) > 255)
    throw new S3Error('InvalidArgument', `The ID ${quote(id)} is too long. Give at most 255 bytes.`);
  const status = rule.choiceOf('Status', 'Enabled', 'Disabled');
  if (!status) throw malformedXml('a Rule lacks its Status');
  const current = rule.child('Expiration')?.only('Days', 'Date', 'ExpiredObjectDeleteMarker');
  const noncurrent = rule
    .child('NoncurrentVersionExpiration')
    ?.only('NoncurrentDays', 'NewerNoncurrentVersions');
  const date = current?.textOf('Date');
  return {
    id,
    isEnabled: status === 'Enabled',
    ...filterIn(rule),
    currentDays: current?.integerOf('Days') ?? null,
    currentDate: date === undefined ? null : retainUntilOf(date),
    removesLoneMarkers: current?.choiceOf('ExpiredObjectDeleteMarker', 'true', 'false') === 'true',
    noncurrentDays: noncurrent?.integerOf('NoncurrentDays') ?? null,
    noncurrentKept: noncurrent?.integerOf('NewerNoncurrentVersions') ?? null,
    abortDays:
      rule
        .child('AbortIncompleteMultipartUpload')
        ?.only('DaysAfterInitiation')
        .integerOf('DaysAfterInitiation') ?? null,
  };
}

/** A filter that could be read in two ways is refused, since the wider reading would delete more. */
function filterIn(
  rule: XmlElement,
): Pick<LifecycleRule, 'prefix' | 'hasBarePrefix' | 'tags' | 'largerThan' | 'smallerThan'> {
  const filter = rule.child('Filter')?.only('And', ...FILTERS);
  const hasBarePrefix = rule.child('Prefix') !== undefined;
  if (filter && (hasBarePrefix || filter.children.length > 1 || filter.text.trim()))
    throw malformedXml(
      'a Rule has either a Prefix or a Filter, and a Filter has one element. Join several with And',
    );
  const terms = filter?.child('And')?.only(...FILTERS) ?? filter ?? rule;
  const [prefix = '', largerThan = null, smallerThan = null] = [
    terms.textOf('Prefix'),
    terms.integerOf('ObjectSizeGreaterThan'),
    terms.integerOf('ObjectSizeLessThan'),
  ];
  if (Math.min(largerThan ?? 0, smallerThan ?? 0) < 0)
    throw new S3Error('InvalidArgument', 'A size in a lifecycle rule is negative. Give a number of bytes.');
  return { prefix: prefix && parseKey(prefix), hasBarePrefix, tags: tagsIn(terms), largerThan, smallerThan };
}

function ruleXml(rule: LifecycleRule): XmlChildren {
  const {
    prefix,
    tags,
    largerThan,
    smallerThan,
    currentDays,
    currentDate,
    removesLoneMarkers,
    noncurrentDays,
    abortDays,
  } = rule;
  const terms = {
    Prefix: prefix || null,
    ...tagsXml(tags),
    ObjectSizeGreaterThan: largerThan,
    ObjectSizeLessThan: smallerThan,
  };
  const termCount = Object.values(terms)
    .flat()
    .filter((term) => term !== null).length;
  const expires = currentDays !== null || currentDate !== null || removesLoneMarkers;
  return {
    ID: rule.id,
    ...(rule.hasBarePrefix
      ? { Prefix: prefix }
      : { Filter: termCount > 1 ? { And: terms } : termCount === 1 ? terms : { Prefix: '' } }),
    Status: rule.isEnabled ? 'Enabled' : 'Disabled',
    Expiration: expires
      ? {
          Days: currentDays,
          Date: currentDate === null ? null : new Date(currentDate),
          ExpiredObjectDeleteMarker: removesLoneMarkers || null,
        }
      : null,
    NoncurrentVersionExpiration:
      noncurrentDays === null
        ? null
        : { NoncurrentDays: noncurrentDays, NewerNoncurrentVersions: rule.noncurrentKept },
    AbortIncompleteMultipartUpload: abortDays === null ? null : { DaysAfterInitiation: abortDays },
  };
}
