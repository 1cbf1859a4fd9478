import { type Command, Option } from 'commander';
import type { AuditSource } from '../../audit/manifest.ts';
import { attempt, isRefusal, messageOf, orThrow, quote, Refusal } from '../../base/refusal.ts';
import type { Vaults } from '../../client/vaults/vaults.ts';
import { parseKey, parseObjectPath, parseVersionId } from '../../formats/vaults/names.ts';
import { LEDGER } from '../../log/names.ts';
import { checked, UsageError } from '../arguments.ts';

// Commands take an object by VAULT/KEY where they take a file by its reference. The first segment tells which.

/** `key` is empty if only a vault is named, and may be the start of keys. */
export type ObjectPath = { vault: string; key: string };
/** A string is a reference, which may have a path after it. */
export type Place = string | ObjectPath;

/** What was meant as a reference, whole, cut short or mistyped. */
const LIKE_REFERENCE = /^\s*((0x)?[0-9a-f]{8,}(…|\.\.\.)?|[0-9a-z]{64,})\s*(\/|$)/i;

/** Digits that are a vault's name if such a vault exists, and otherwise stand for a reference. */
class VaultOrReference {
  constructor(
    readonly path: ObjectPath,
    readonly asReference: () => unknown,
  ) {}
}

/** Extends the parser of a reference to VAULT[/KEY]. */
export function orObjectPath(parseReference: (text: string) => unknown): (text: string) => unknown {
  return checked((text) => {
    const path = attempt(() => parsePrefix(text));
    if (!LIKE_REFERENCE.test(text)) return orThrow(path);
    return path instanceof Refusal
      ? parseReference(text)
      : new VaultOrReference(path, () => parseReference(text));
  });
}

/** For a command that takes no reference, and so has no need to tell them apart. */
export const prefixArgument = checked(parsePrefix);

export const objectArgument = checked((text) => {
  if (/^(0x)?[0-9a-f]{64}/i.test(text))
    throw new Error('That is a reference, and this command is for an object in a vault. Give VAULT/KEY.');
  return requireKey(parsePrefix(text));
});

export function versionOption(help = 'this version (default: the current one)'): Option {
  return new Option('--version-id <id>', help).argParser(checked(parseVersionId));
}

function parsePrefix(text: string): ObjectPath {
  const path = parseObjectPath(text);
  if (path.key !== '') parseKey(path.key);
  return path;
}

export function requireKey(path: ObjectPath): ObjectPath {
  if (path.key !== '') return path;
  throw new UsageError(
    `${quote(path.vault)} names only a vault. Give VAULT/KEY, as "skep ls ${path.vault}" shows the keys.`,
  );
}

/** Refuses the first of these options that was given, since the command would ignore it. */
export function refuseFlags(flags: object, names: readonly string[], why: string): void {
  const name = names.find((candidate) => (flags as Record<string, unknown>)[candidate] !== undefined);
  const flag = name?.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`);
  if (flag) throw new UsageError(`--${flag} ${why}. Leave it out.`);
}

/** Decides each argument that could be both. One that is a short id is completed afterwards. */
export async function settlePlaces(
  command: Command,
  isVault: (name: string) => Promise<boolean>,
): Promise<void> {
  for (const [index, value] of command.processedArgs.entries()) {
    if (!(value instanceof VaultOrReference)) continue;
    command.processedArgs[index] = (await isVault(value.path.vault)) ? value.path : asReference(value);
  }
}

function asReference({ path, asReference: parse }: VaultOrReference): unknown {
  try {
    return parse();
  } catch (cause) {
    throw new UsageError(`${messageOf(cause)} There is no vault ${quote(path.vault)} either.`, { cause });
  }
}

/** A vault that this client may not see counts as none. */
export async function vaultExists(vaults: Vaults, name: string): Promise<boolean> {
  try {
    return Boolean(await vaults.show(name));
  } catch (error) {
    if (isRefusal(error, 'vault_not_found', 'upgrade_needed', 'permission_denied')) return false;
    throw error;
  }
}

/** For a command that reads history, a vault that was deleted still counts. */
export async function vaultExisted(source: AuditSource, name: string): Promise<boolean> {
  const { entriesOf } = await import('../../projections/read-entries.ts');
  const length = (await source.manifest()).logs.find((log) => log.name === LEDGER)?.messages ?? 0;
  for await (const { events } of entriesOf(source.log(LEDGER), 0, length)) {
    const effects = events.flatMap((event) => (event.type === 'CommandApplied' ? event.effects : []));
    if (effects.some((effect) => effect.type === 'VaultCreated' && effect.vault === name)) return true;
  }
  return false;
}
