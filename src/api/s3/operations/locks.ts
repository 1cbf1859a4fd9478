import { attempt, isRefusal, orThrow } from '../../../base/refusal.ts';
import { VAULTS } from '../../../cluster/protocol/vaults.ts';
import type { RetentionMode } from '../../../formats/vaults/retention.ts';
import { parsePeriod } from '../../../formats/vaults/retention.ts';
import { updateVault } from '../../../node/vaults/vaults.ts';
import type { Vault } from '../../../rules/ledger/vaults/directory.ts';
import { DAY_MS } from '../../../rules/vaults/lifecycle.ts';
import { checkObjectLock } from '../../../rules/vaults/locks.ts';
import type { Version } from '../../../rules/vaults/versions.ts';
import { retainUntilOf } from '../../vaults/requests.ts';
import { readXml } from '../body/payload.ts';
import type { Call } from '../call.ts';
import type { HeaderValues } from '../http/errors.ts';
import { S3Error } from '../http/errors.ts';
import type { Answer } from '../http/reply.ts';
import { retentionOf, versionHeader } from '../objects/headers.ts';
import { requestedVersion } from '../objects/lookup.ts';
import { LOCK_MODES, modeOf } from '../objects/terms.ts';
import type { XmlElement } from '../xml/reader.ts';
import { malformedXml } from '../xml/reader.ts';
import { xmlResult } from '../xml/writer.ts';

// Object Lock. These only translate: the vault's rules judge every change.

export async function getObjectLockConfiguration(call: Call): Promise<Answer> {
  const vault = await call.vault();
  const absence = checkObjectLock(vault);
  if (absence) throw new S3Error('ObjectLockConfigurationNotFoundError', absence.message, { cause: absence });
  const { defaultRetention: period } = vault;
  // Skep's own commands also take periods that are no whole days.
  const DefaultRetention = period && {
    Mode: period.mode.toUpperCase(),
    Days: Math.ceil(period.milliseconds / DAY_MS) || null,
    Years: period.years || null,
  };
  return {
    xml: xmlResult('ObjectLockConfiguration', {
      ObjectLockEnabled: 'Enabled',
      Rule: DefaultRetention && { DefaultRetention },
    }),
  };
}

export async function putObjectLockConfiguration(call: Call): Promise<Answer> {
  const vault = await call.vault();
  const configuration = (await readXml(call, 'ObjectLockConfiguration')).only('ObjectLockEnabled', 'Rule');
  if (!configuration.choiceOf('ObjectLockEnabled', 'Enabled'))
    throw malformedXml('ObjectLockConfiguration lacks ObjectLockEnabled');
  const rule = configuration.child('Rule')?.only('DefaultRetention');
  await updateVault(call.services, vault, {
    objectLock: 'enabled',
    ...(rule ? defaultRetentionIn(rule) : { retain: null }),
  });
  return {};
}

function defaultRetentionIn(rule: XmlElement): { retain: string; mode: RetentionMode } {
  const retention = rule.child('DefaultRetention')?.only('Mode', 'Days', 'Years');
  const [mode, days, years] = [
    retention?.choiceOf('Mode', ...LOCK_MODES),
    retention?.integerOf('Days'),
    retention?.integerOf('Years'),
  ];
  if (!mode || (days === undefined) === (years === undefined))
    throw malformedXml('DefaultRetention needs a Mode, and either Days or Years');
  const retain = days === undefined ? `${years}y` : `${days}d`;
  const period = attempt(() => parsePeriod(retain));
  if (isRefusal(period)) throw new S3Error('InvalidRetentionPeriod', period.message, { cause: period });
  return { retain, mode: modeOf(mode) };
}

/** A lock that Skep's own commands have set is shown in any bucket. */
async function lockedVersion(call: Call): Promise<{ version: Version; headers: HeaderValues }> {
  const { vault, version } = await requestedVersion(call);
  if (!version.retention && !version.legalHold) orThrow(checkObjectLock(vault));
  return { version, headers: versionHeader(vault, version) };
}

async function lockableVault(call: Call): Promise<Vault> {
  const vault = await call.vault();
  return orThrow(checkObjectLock(vault) ?? vault);
}

export async function getObjectRetention(call: Call): Promise<Answer> {
  const { version, headers } = await lockedVersion(call);
  const retention = await retentionOf(call.services, version);
  if (!retention)
    throw new S3Error(
      'NoSuchObjectLockConfiguration',
      'This version has no retention. PutObjectRetention gives it one.',
    );
  return { headers, xml: xmlResult('Retention', retention) };
}

/** An empty `Retention` ends it. */
export async function putObjectRetention(call: Call): Promise<Answer> {
  const {
    services,
    key,
    request: { versionId },
    bypassGovernance,
  } = call;
  const vault = await lockableVault(call);
  const retention = (await readXml(call, 'Retention')).only('Mode', 'RetainUntilDate');
  const [mode, until] = [retention.choiceOf('Mode', ...LOCK_MODES), retention.textOf('RetainUntilDate')];
  if (!mode !== (until === undefined))
    throw malformedXml('Retention needs both Mode and RetainUntilDate, or neither');
  const change = {
    until: until === undefined ? null : retainUntilOf(until),
    mode: mode ? modeOf(mode) : null,
  };
  const { version } = await services.issuers.askVault(vault, VAULTS.retain, {
    key,
    versionId,
    bypassGovernance,
    ...change,
  });
  return { headers: versionHeader(vault, version) };
}

export async function getObjectLegalHold(call: Call): Promise<Answer> {
  const { version, headers } = await lockedVersion(call);
  return { headers, xml: xmlResult('LegalHold', { Status: version.legalHold ? 'ON' : 'OFF' }) };
}

export async function putObjectLegalHold(call: Call): Promise<Answer> {
  const {
    services,
    key,
    request: { versionId },
  } = call;
  const vault = await lockableVault(call);
  const status = (await readXml(call, 'LegalHold')).only('Status').choiceOf('Status', 'ON', 'OFF');
  if (!status) throw malformedXml('LegalHold lacks Status');
  const { version } = await services.issuers.askVault(vault, VAULTS.hold, {
    key,
    versionId,
    legalHold: status === 'ON',
  });
  return { headers: versionHeader(vault, version) };
}
