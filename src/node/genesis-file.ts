import { type Allocation, allocation, GENESIS_ACCOUNTS_MAX } from '../events/catalogue.ts';
import { encode } from '../events/codec.ts';
import { parseTokens } from '../formats/amounts.ts';
import { hex0x, parseHex } from '../formats/bytes.ts';
import type { Founding } from '../projections/ledger/state-import.ts';
import { messageOf, quote, Refusal } from '../refusal.ts';
import { readYamlFile } from './yaml-file.ts';

const WALLET_TOKENS = parseTokens('1000000000');
const FILE_KIB_MAX = 512;
const KEYS = ['balances', 'legacyBalances', 'minters', 'oracles'];

/** The wallet gets a billion tokens, unless the file lists it. The order in the file makes no difference. */
export async function readAllocation(path: string | undefined, wallet: Buffer): Promise<Allocation> {
  const content = path ? await readYamlFile(path, 'genesis file', FILE_KIB_MAX) : {};
  try {
    const sections = new Map(entriesOf(content, 'The file'));
    // Genesis cannot be undone, and an empty file is more likely a failed export than a wish.
    if (path && sections.size === 0) throw new Error('It is empty. Fill it in, or leave --genesis-file out.');
    const unknown = [...sections.keys()].find((key) => !KEYS.includes(key));
    if (unknown !== undefined)
      throw new Error(`It has the unknown key ${quote(unknown)}. It takes ${KEYS.join(', ')}.`);
    const balances = holdingsOf(sections, 'balances');
    const isListed = balances.some(({ account }) => account.equals(wallet));
    return {
      balances: [
        ...(isListed ? [] : [{ account: wallet, amount: WALLET_TOKENS }]),
        ...checked(balances, 'balances'),
      ],
      legacyBalances: checked(holdingsOf(sections, 'legacyBalances'), 'legacyBalances'),
      minters: accountsOf(sections, 'minters'),
      oracles: accountsOf(sections, 'oracles'),
    };
  } catch (cause) {
    throw new Refusal(
      'bad_configuration',
      `The genesis file ${quote(path ?? '', 300)} cannot be used. ${messageOf(cause)}`,
      { cause },
    );
  }
}

export async function checkAllocation(
  path: string,
  founding: Founding & { allocation: Allocation },
): Promise<void> {
  const given = await readAllocation(path, founding.parameters.wallet);
  if (encode(allocation, given).equals(encode(allocation, founding.allocation))) return;
  throw new Refusal(
    'bad_configuration',
    'The cluster was founded with another --genesis-file. Leave it out, or give that one.',
  );
}

function entriesOf(value: unknown, what: string): [string, unknown][] {
  if (typeof value === 'object' && value !== null && !Array.isArray(value)) return Object.entries(value);
  throw new Error(`${what} must hold lines of the form "key: value".`);
}

function holdingsOf(sections: Map<string, unknown>, key: string): Allocation['balances'] {
  return entriesOf(sections.get(key) || {}, key).map(([address, amount]) => ({
    account: parseHex(address, 20, `address in ${key}`),
    amount: parseTokens(typeof amount === 'string' ? amount : JSON.stringify(amount)),
  }));
}

function accountsOf(sections: Map<string, unknown>, key: string): Buffer[] {
  const accounts = [sections.get(key) || []]
    .flat()
    .map((address) => ({ account: parseHex(String(address), 20, `address in ${key}`) }));
  return checked(accounts, key).map(({ account }) => account);
}

function checked<T extends { account: Buffer }>(items: T[], key: string): T[] {
  if (items.length > GENESIS_ACCOUNTS_MAX)
    throw new Error(`${key} has more than ${GENESIS_ACCOUNTS_MAX} accounts. Fund the rest by transfer.`);
  const sorted = items.toSorted((one, other) => Buffer.compare(one.account, other.account));
  const twice = sorted.find(({ account }, index) => sorted[index - 1]?.account.equals(account));
  if (twice) throw new Error(`${key} lists ${hex0x(twice.account)} twice. Keep one.`);
  return sorted;
}
