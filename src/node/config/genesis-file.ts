import { hex0x, parseHex } from '../../base/bytes.ts';
import { messageOf, quote, Refusal } from '../../base/refusal.ts';
import { YamlFile } from '../../base/text/yaml-file.ts';
import { encode } from '../../codec/codec.ts';
import { type Allocation, allocation, GENESIS_ACCOUNTS_MAX } from '../../events/ledger.ts';
import { formatTokens, mayGroupThousands, parseTokens } from '../../formats/ethereum/amounts.ts';
import type { Founding } from '../../projections/ledger/state-import.ts';

const WALLET_TOKENS = parseTokens('1000000000');
const FILE_KIB_MAX = 512;
const KEYS = ['balances', 'legacyBalances', 'minters', 'oracles'];

/**
 * The wallet gets a billion tokens, unless the file lists it. The order in the file makes no difference.
 * `isFounded` means that the cluster exists, so that its genesis has settled how the amounts are read.
 */
export async function readAllocation(
  path: string | undefined,
  wallet: Buffer,
  isFounded = false,
): Promise<Allocation> {
  const walletHolding = { account: wallet, amount: WALLET_TOKENS };
  if (!path) return { balances: [walletHolding], legacyBalances: [], minters: [], oracles: [] };
  const file = await YamlFile.read(path, 'genesis file', FILE_KIB_MAX);
  try {
    const sections = new Map(file.at([], () => entriesOf(file.content, 'The file')));
    // Genesis cannot be undone, and an empty file is more likely a failed export than a wish.
    if (sections.size === 0) throw new Error('It is empty. Fill it in, or leave --genesis-file out.');
    for (const key of sections.keys()) file.at([key], () => requireKnown(key));
    const holdingsOf = (key: string): Allocation['balances'] =>
      checked(holdingsIn(file, key, sections.get(key) || {}, isFounded), key);
    const accountsOf = (key: string): Buffer[] =>
      checked(accountsIn(file, key, sections.get(key) || []), key).map(({ account }) => account);
    const balances = holdingsOf('balances');
    return {
      balances: balances.some(({ account }) => account.equals(wallet))
        ? balances
        : [walletHolding, ...balances],
      legacyBalances: holdingsOf('legacyBalances'),
      minters: accountsOf('minters'),
      oracles: accountsOf('oracles'),
    };
  } catch (cause) {
    throw new Refusal(
      'bad_configuration',
      `The genesis file ${quote(path, 300)} cannot be used. ${messageOf(cause)}`,
      { cause },
    );
  }
}

export async function checkAllocation(
  path: string,
  founding: Founding & { allocation: Allocation },
): Promise<void> {
  const given = await readAllocation(path, founding.parameters.wallet, true);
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

function requireKnown(key: string): void {
  if (!KEYS.includes(key))
    throw new Error(`It has the unknown key ${quote(key)}. It takes ${KEYS.join(', ')}.`);
}

function holdingsIn(
  file: YamlFile,
  key: string,
  section: unknown,
  isFounded: boolean,
): Allocation['balances'] {
  return file
    .at([key], () => entriesOf(section, key))
    .map(([address, value]) =>
      file.at([key, address], () => {
        const amount = typeof value === 'string' ? value : JSON.stringify(value);
        if (!isFounded && mayGroupThousands(amount)) {
          const [thousands, decimal] = [amount.replace('.', ''), formatTokens(parseTokens(amount))];
          throw new Error(
            `The amount ${quote(amount)} can be read two ways. Write ${thousands} or ${decimal}.`,
          );
        }
        return { account: parseHex(address, 20, `address in ${key}`), amount: parseTokens(amount) };
      }),
    );
}

function accountsIn(file: YamlFile, key: string, section: unknown): { account: Buffer }[] {
  return [section]
    .flat()
    .map((address, index) =>
      file.at([key, index], () => ({ account: parseHex(String(address), 20, `address in ${key}`) })),
    );
}

function checked<T extends { account: Buffer }>(items: T[], key: string): T[] {
  if (items.length > GENESIS_ACCOUNTS_MAX)
    throw new Error(`${key} has more than ${GENESIS_ACCOUNTS_MAX} accounts. Fund the rest by transfer.`);
  const sorted = items.toSorted((one, other) => Buffer.compare(one.account, other.account));
  const twice = sorted.find(({ account }, index) => sorted[index - 1]?.account.equals(account));
  if (twice) throw new Error(`${key} lists ${hex0x(twice.account)} twice. Keep one.`);
  return sorted;
}
