import { quote, Refusal } from '../../base/refusal.ts';
import { nameOfCharacter } from '../../base/text/characters.ts';
import type { NoteKey } from './signed-note.ts';
import { KEY_KINDS, parseVerifierKey } from './signed-note.ts';

// Whose word on a checkpoint counts, as C2SP's tlog-policy specifies it.

export const POLICY_KIB_MAX = 64;
/** Each of logs, witnesses and groups. The specification asks for at least this many. */
export const POLICY_ITEMS_MAX = 32;
export const WITNESS_NAME_BYTES_MAX = 250;

/** `name` is what the policy calls it, and `line` where. */
export type PolicyWitness = { name: string; key: NoteKey; url: string | null; line: number };
type Group = { name: string; threshold: number; members: Quorum[] };
export type Quorum = PolicyWitness | Group;

/** `quorum` is null for "quorum none". */
export type Policy = { logs: NoteKey[]; witnesses: PolicyWitness[]; quorum: Quorum | null };

/**
 * When the quorum was complete, given each witness's time or null. It is null if it never was. The
 * times may be on any scale that only grows, such as sizes of the ledger.
 */
export function completionOf(
  quorum: Quorum,
  timeOf: (witness: PolicyWitness) => number | null,
): number | null {
  if ('key' in quorum) return timeOf(quorum);
  const times = quorum.members.flatMap((member) => completionOf(member, timeOf) ?? []);
  return times.sort((one, other) => one - other)[quorum.threshold - 1] ?? null;
}

/** `what` names the text in messages, as the subject of a sentence. */
export function parsePolicy(text: string, what = 'The policy'): Policy {
  if (text.length > POLICY_KIB_MAX * 1024)
    throw new Refusal(
      'too_large',
      `${what} has more than ${POLICY_KIB_MAX} KiB. Check that it is a tlog-policy file.`,
    );
  const reader = new PolicyReader();
  for (const [index, line] of text
    .replace(/^\ufeff/, '')
    .split(/\r\n?|\n/)
    .entries()) {
    const problem = reader.read(line, index + 1);
    if (problem) throw new Refusal('malformed', `${what} is invalid on line ${index + 1}: ${problem}.`);
  }
  const { logs, witnesses, quorum } = reader;
  if (quorum !== undefined) return { logs, witnesses, quorum };
  throw new Refusal(
    'malformed',
    `${what} has no quorum. End it with a line "quorum NAME", for a witness or a group.`,
  );
}

/** Each method returns what is wrong with its line, or null. */
class PolicyReader {
  readonly logs: NoteKey[] = [];
  readonly witnesses: PolicyWitness[] = [];
  quorum: Quorum | null | undefined;
  private readonly named = new Map<string, Quorum>();
  private readonly grouped = new Set<string>();

  read(line: string, number: number): string | null {
    if (/(?!\t)\p{Cc}/u.test(line)) return 'it has a control character. Type the line anew';
    const [keyword, ...items] = line.split(/[ \t]+/).filter(Boolean);
    if (keyword === undefined || keyword.startsWith('#')) return null;
    const problem = this.readItems(keyword, items, number);
    const odd = problem ? line.search(/(?![ \t])[\s\p{Cf}\u2018-\u201f]/u) : -1;
    return odd < 0 ? problem : `${problem}. The line has ${nameOfCharacter(line, odd)}`;
  }

  private readItems(keyword: string, items: string[], line: number): string | null {
    if (keyword === 'log') return this.readLog(items);
    if (keyword === 'witness') return this.readWitness(items, line);
    if (keyword === 'group') return this.readGroup(items);
    if (keyword === 'quorum') return this.readQuorum(items);
    return `${quote(keyword)} is unknown. Start the line with log, witness, group, quorum or #`;
  }

  private readLog([written, , ...rest]: string[]): string | null {
    if (!written || rest.length > 0) return 'write "log KEY", and a URL at most';
    const key = this.newKey(written, 'plain', this.logs);
    if (typeof key === 'string') return key;
    return this.logs.push(key) > POLICY_ITEMS_MAX ? `a policy has at most ${POLICY_ITEMS_MAX} logs` : null;
  }

  private readWitness(
    [name, written, url = null, ...rest]: (string | null | undefined)[],
    line: number,
  ): string | null {
    if (!name || !written || rest.length > 0) return 'write "witness NAME KEY", and a URL at most';
    const key = this.newKey(
      written,
      'cosigning',
      this.witnesses.map((witness) => witness.key),
    );
    if (typeof key === 'string') return key;
    if (this.witnesses.length === POLICY_ITEMS_MAX)
      return `a policy has at most ${POLICY_ITEMS_MAX} witnesses`;
    const witness = { name, key, url, line };
    this.witnesses.push(witness);
    return this.define(witness);
  }

  private readGroup([name, count, ...names]: string[]): string | null {
    if (!name || !count || names.length === 0)
      return 'write "group NAME", then all, any or a number, and then its members';
    const threshold =
      count === 'all' ? names.length : count === 'any' ? 1 : /^\d{1,3}$/.test(count) ? Number(count) : 0;
    if (threshold < 1 || threshold > names.length)
      return `${quote(count)} is no threshold for this group. Give all, any, or a number from 1 to ${names.length}`;
    const members: Quorum[] = [];
    for (const each of names) {
      const member = this.named.get(each);
      if (!member) return notDefined(each);
      if (this.grouped.has(each)) return `${quote(each)} is in a group already, and may count only once`;
      this.grouped.add(each);
      members.push(member);
    }
    if (this.named.size - this.witnesses.length === POLICY_ITEMS_MAX)
      return `a policy has at most ${POLICY_ITEMS_MAX} groups`;
    return this.define({ name, threshold, members });
  }

  private readQuorum([name, ...rest]: string[]): string | null {
    if (!name || rest.length > 0) return 'write "quorum NAME", with one witness or group';
    if (this.quorum !== undefined) return 'it is a second quorum. Keep one';
    this.quorum = name === 'none' ? null : this.named.get(name);
    return this.quorum === undefined ? notDefined(name) : null;
  }

  private define(item: Quorum): string | null {
    if (item.name === 'none' || this.named.has(item.name))
      return `the name ${quote(item.name)} is taken. Choose another`;
    this.named.set(item.name, item);
    return null;
  }

  private newKey(written: string, kind: keyof typeof KEY_KINDS, earlier: NoteKey[]): NoteKey | string {
    const key = parseVerifierKey(written);
    if (!key || Buffer.byteLength(key.name) > WITNESS_NAME_BYTES_MAX)
      return `${quote(written)} is no verifier key, or is mistyped. Copy it anew, in the form NAME+ID+BASE64`;
    if (key.kind !== KEY_KINDS[kind])
      return `the key has the signature type ${key.kind}. A ${kind === 'plain' ? 'log' : 'witness'} needs a key of type ${KEY_KINDS[kind]}`;
    return earlier.some(({ publicKey }) => publicKey.equals(key.publicKey))
      ? 'an earlier line has the same key. Keep one'
      : key;
  }
}

function notDefined(name: string): string {
  return `no earlier line defines ${quote(name)}. Define it first`;
}
