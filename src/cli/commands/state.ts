import type { Command } from 'commander';
import { hex, hex0x, parseHex, word, ZERO_HASH } from '../../base/bytes.ts';
import { quote } from '../../base/refusal.ts';
import { parseJson } from '../../base/text/json-shape.ts';
import { wholeNumber } from '../../base/text/units.ts';
import { explainingText, readTextFile } from '../../base/text/user-files.ts';
import { ProvenState, stateInfoOf } from '../../client/proven-state.ts';
import { decodeJson } from '../../codec/codec.ts';
import { rangeProof } from '../../events/sync-statements.ts';
import { formatTokens } from '../../formats/ethereum/amounts.ts';
import { CONTRACT_NAMES, CONTRACTS, TOKEN_SLOTS } from '../../formats/ethereum/contracts.ts';
import {
  proofToJson,
  quantity,
  readData,
  readObject,
  readProof,
  readSlot,
} from '../../formats/ethereum/ethereum-json.ts';
import { StateReader } from '../../formats/ethereum/state-proof.ts';
import {
  decodeAccount,
  decodeStorage,
  type Leaf,
  RANGE_LEAVES_MAX,
  verifyRange,
} from '../../formats/ethereum/trie.ts';
import {
  type ApiFlags,
  addressArgument,
  apiCommand,
  checked,
  clientFor,
  hashArgument,
  type StateFlags,
  UsageError,
  withBlockOption,
  withStateOptions,
} from '../arguments.ts';
import { orShort } from '../short-ids.ts';
import { note, print, table, wroteFile } from '../terminal/output.ts';
import { replaceFile } from '../terminal/output-file.ts';
import { isStandardOutput } from '../terminal/standard-streams.ts';

type DumpFlags = ApiFlags & StateFlags & { from?: Buffer; limit: number };
type ProofFlags = ApiFlags & StateFlags & { balance?: Buffer; output?: string };

const PROOF_FILE_KIB_MAX = 4096;

const contractArgument = checked(
  orShort('account', (text) => {
    const name = CONTRACT_NAMES.find((candidate) => candidate.toLowerCase() === text.toLowerCase());
    return name ? CONTRACTS[name] : parseHex(text, 20, `address (or one of ${CONTRACT_NAMES.join(', ')})`);
  }),
);

const slotsArgument = (text: string, earlier: Buffer[] = []): Buffer[] => [
  ...earlier,
  checked((slot) => (/^\d{1,20}$/.test(slot) ? word(BigInt(slot)) : readSlot(slot)))(text),
];

export function addStateCommands(program: Command, signal: AbortSignal): void {
  const state = program.command('state').description("read and prove the ledger's state trie");

  withBlockOption(apiCommand(state, 'root', 'print the state root')).action(
    async (flags: ApiFlags & StateFlags) => {
      const info = await stateInfoOf(await clientFor(flags, signal), flags.block);
      if (!flags.json)
        note(`At block ${info.block}. This node keeps the state from block ${info.oldestBlock} on.`);
      print(flags.json, info, () => info.stateRoot);
    },
  );

  withStateOptions(
    apiCommand(
      state,
      'dump',
      "list a page of accounts, or of a contract's storage, checked by a range proof",
    ),
  )
    .argument('[contract]', `an address, or one of ${CONTRACT_NAMES.join(', ')}`, contractArgument)
    .option('--from <key>', 'the hashed key to start at', hashArgument('key'))
    .option('--limit <n>', 'rows in the page', checked(wholeNumber(1, RANGE_LEAVES_MAX)), 100)
    .action((contract: Buffer | undefined, flags: DumpFlags) => dump(contract, flags, signal));

  withStateOptions(
    apiCommand(
      state,
      'proof',
      'fetch an EIP-1186 proof of an account and some of its storage, present or absent',
    ),
  )
    .argument('[account]', "an address or a contract's name", contractArgument)
    .argument('[slots...]', 'storage slots, as numbers or in hex', slotsArgument)
    .option('--balance <address>', "prove this account's token balance instead", addressArgument)
    .option('-o, --output <path>', 'write it to a file')
    .action((account: Buffer | undefined, slots: Buffer[], flags: ProofFlags) =>
      prove(account, slots, flags, signal),
    );

  state
    .command('verify')
    .description('check a proof against a state root that you trust; needs no network')
    .argument('<file>', 'from "skep state proof" or eth_getProof')
    .requiredOption('--root <hash>', 'the trusted state root', hashArgument('state root'))
    .option('--json', 'print the result as JSON')
    .action(verify);
}

async function dump(contract: Buffer | undefined, flags: DumpFlags, signal: AbortSignal): Promise<void> {
  const { from = ZERO_HASH, limit } = flags;
  const client = await clientFor(flags, signal);
  const state = await ProvenState.open(client, flags);
  const root = contract
    ? (await (await state.prove(contract, [])).state.account(contract)).storageRoot
    : state.root;
  const path = `/skep/state/range?block=${state.block}&from=${hex(from)}&limit=${limit}${contract ? `&address=${hex(contract)}` : ''}`;
  const range = decodeJson(rangeProof, await client.json('GET', path), 'range');
  const next = await verifyRange(root, from, range);

  const rowOf = ({ key, value }: Leaf): Record<string, string> => {
    if (contract) return { key: hex0x(key), value: quantity(decodeStorage(value)) };
    const { nonce, storageRoot, codeHash } = decodeAccount(value);
    return {
      key: hex0x(key),
      nonce: String(nonce),
      storageRoot: hex0x(storageRoot),
      codeHash: hex0x(codeHash),
    };
  };
  const rows = range.leaves.map(rowOf);
  print(
    flags.json,
    { block: state.block, stateRoot: hex0x(state.root), rows, next: next && hex0x(next) },
    () =>
      table([
        contract ? ['HASHED SLOT', 'VALUE'] : ['HASHED ADDRESS', 'NONCE', 'STORAGE ROOT'],
        ...rows.map((row) => Object.values(row).slice(0, 3)),
      ]),
  );
  if (next && !flags.json) note(`For more, add: --block ${state.block} --from ${hex0x(next)}`);
}

async function prove(
  account: Buffer | undefined,
  slots: Buffer[],
  flags: ProofFlags,
  signal: AbortSignal,
): Promise<void> {
  const { balance: holder, output } = flags;
  if (!account === !holder) throw new UsageError('Name an account, or give --balance, but not both.');
  const state = await ProvenState.open(await clientFor(flags, signal), flags);
  const { proof } = await state.prove(
    account ?? CONTRACTS.token,
    holder ? [TOKEN_SLOTS.balance(holder)] : slots,
  );
  const where = { block: state.block, stateRoot: hex0x(state.root) };
  const content = { ...proofToJson(proof), ...where, ...(holder ? { holder: hex0x(holder) } : {}) };
  if (!output || isStandardOutput(output)) return print(true, content, String);
  await replaceFile(output, `${JSON.stringify(content, null, 2)}\n`);
  print(
    flags.json,
    { path: output, ...where },
    () => `Wrote a proof for block ${where.block}, root ${where.stateRoot}.`,
    wroteFile(output),
  );
}

async function verify(path: string, flags: { root: Buffer; json?: boolean }): Promise<void> {
  const text = await readTextFile(path, 'proof', PROOF_FILE_KIB_MAX);
  const { json, proof } = await explainingText(text, () => {
    const parsed = readObject(parseJson(text, `The proof ${quote(path, 300)}`), 'proof');
    const json = readObject(parsed.result ?? parsed, 'proof');
    return { json, proof: readProof(json) };
  });
  const state = await StateReader.fromProofs(flags.root, [proof]);
  // Read from the proven nodes, so that a false `holder` fails.
  const holder = json.holder === undefined ? null : readData(json.holder, 'holder', 20);
  const balance = holder && (await state.storage(CONTRACTS.token, TOKEN_SLOTS.balance(holder)));
  const storage = proof.storageProof.map(({ key, value }) => ({ key: hex0x(key), value: quantity(value) }));
  const held = holder ? { holder: hex0x(holder), balance: String(balance) } : {};
  print(
    flags.json,
    { ok: true, address: hex0x(proof.address), nonce: Number(proof.nonce), storage, ...held },
    () => {
      if (holder) return `The proof holds: ${hex0x(holder)} has ${formatTokens(balance ?? 0n)} tokens.`;
      return [
        `The proof holds for ${hex0x(proof.address)}, with nonce ${proof.nonce}.`,
        ...storage.map(({ key, value }) => `${key} = ${value}`),
      ].join('\n');
    },
  );
}
