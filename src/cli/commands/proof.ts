import { type FileHandle, open } from 'node:fs/promises';
import { type Command, Option } from 'commander';
import { asValue, printable } from '../../base/refusal.ts';
import { MISLEADING } from '../../base/text/characters.ts';
import { counted, formatSize } from '../../base/text/quantities.ts';
import { parseByteRange, wholeNumber } from '../../base/text/units.ts';
import { explainingText, fileRefusal, readTextFile } from '../../base/text/user-files.ts';
import type { ReceiptOptions } from '../../client/proofs.ts';
import type { SkepClient } from '../../client/skep-client.ts';
import { parseGroupKey } from '../../formats/streams/encryption/group-key.ts';
import { parseReference } from '../../formats/swarm/chunk.ts';
import { loadHasher } from '../../formats/swarm/hasher.ts';
import { parseCheckpoint } from '../../formats/transparency/signed-note.ts';
import type { ByteRange, Content } from '../../proofs/file-range.ts';
import { checkReceipt } from '../../proofs/receipt.ts';
import { parseReceipt, RECEIPT_KIB_MAX } from '../../proofs/receipt-format.ts';
import { factsOf } from '../../proofs/statement.ts';
import {
  apiCommand,
  checked,
  genesisOption,
  locationArgument,
  type SignerFlags,
  skepFor,
  UsageError,
  VerificationFailed,
} from '../arguments.ts';
import { partitionOption } from '../messages/key-commands.ts';
import { streamArgument } from '../short-ids.ts';
import { signedApiCommand } from '../signer.ts';
import { note, print, shellWord, table, wroteFile } from '../terminal/output.ts';
import { replaceFile } from '../terminal/output-file.ts';
import { isStandardOutput } from '../terminal/standard-streams.ts';
import type { TrustFlags } from '../trust-flags.ts';
import { describeScope, readCheckpointFile, readTrust, withTrustOptions } from '../trust-flags.ts';
import { orObjectPath, type Place, refuseFlags, requireKey, versionOption } from '../vaults/places.ts';

/** The em dash that starts each signature line of a checkpoint belongs there. */
const FOREIGN_TO_RECEIPTS = new RegExp(String.raw`(?!(?<=\\n)—)${MISLEADING.source}`, 'u');

type ReceiptFlags = SignerFlags & {
  output?: string;
  range?: ByteRange;
  stream?: string;
  partition?: number;
  position?: number;
  versionId?: string;
  erasure?: boolean;
  since?: string;
};

type VerifyFlags = TrustFlags & {
  genesis: Buffer;
  content?: string;
  reference?: Buffer;
  groupKey?: string;
  groupKeyFile?: string;
  since?: string;
  json?: boolean;
};

export function addProofCommands(program: Command, signal: AbortSignal): void {
  apiCommand(program, 'checkpoint', "save the members' signed word on all history so far")
    .argument('[path]', 'where to write it (default: print it)')
    .option('-o, --output <path>', 'the same')
    .option('--since <checkpoint>', 'fail unless the ledger extends this earlier one')
    .addOption(genesisOption('fail unless the cluster has this genesis hash'))
    .action(async (path: string | undefined, flags: SignerFlags & { output?: string; since?: string }) => {
      if (path && flags.output && path !== flags.output)
        throw new UsageError('Name the file once: as the argument, or with -o.');
      const since = flags.since && (await readCheckpointFile(flags.since));
      const saved = await (await skepFor(flags, signal)).proofs.checkpoint({ since });
      for (const log of saved.unanchored)
        note(`warning: The latest entries of log ${log} are not covered, because its node did not answer.`);
      const named = flags.output ?? path;
      const output = named && !isStandardOutput(named) ? named : undefined;
      if (output) await replaceFile(output, saved.checkpoint);
      const signers = `${saved.verifierKeys.length} of ${counted(saved.members, 'member')}`;
      print(
        flags.json,
        saved,
        () =>
          output
            ? `Wrote a checkpoint of ${counted(saved.size, 'ledger entry', 'ledger entries')}, signed by ${signers}.`
            : saved.checkpoint.trimEnd(),
        output && wroteFile(output),
      );
    });

  signedApiCommand(
    program,
    'receipt',
    'write a proof that an object, a file or a message was accepted, or erased',
  )
    .argument('[source]', 'VAULT/KEY, or REFERENCE[/PATH]', orObjectPath(locationArgument))
    .addOption(versionOption())
    .addOption(new Option('--erasure', 'the proof that it was erased').conflicts('range'))
    .option('-o, --output <path>', 'where to write it (default: print it)')
    .option('--range <first-last>', 'only for these bytes, such as 0-499', checked(parseByteRange))
    .addOption(
      new Option('--stream <id>', 'for a message of this stream')
        .argParser(streamArgument)
        .conflicts('range'),
    )
    .addOption(partitionOption("the message's partition (default: 0)"))
    .option('--position <n>', "the message's position", checked(wholeNumber(0)))
    .option('--since <checkpoint>', "also prove that the history extends the verifier's earlier checkpoint")
    .addOption(genesisOption('fail unless the cluster has this genesis hash'))
    .action((place: Place | undefined, flags: ReceiptFlags) => writeReceipt(place, flags, signal));

  withTrustOptions(program.command('verify'))
    .description('check a receipt; needs no network')
    .argument('<file>', 'from "skep receipt"')
    .addOption(
      genesisOption("the cluster's genesis hash, from a source that you trust").makeOptionMandatory(),
    )
    .option('--content <path>', 'check that it is for these bytes')
    .option(
      '--reference <hash>',
      "an encrypted upload's whole reference, to check its plaintext",
      checked(parseReference),
    )
    .option(
      '--group-key <hex>',
      'the key of an encrypted message, from "skep stream key", to show what it says',
    )
    .addOption(new Option('--group-key-file <path>', 'the same from a file').conflicts('groupKey'))
    .option('--since <checkpoint>', 'fail unless its history extends this file from "skep checkpoint"')
    .option('--json', 'print the result as JSON')
    .action(verify);

  apiCommand(
    program.command('witness').description('work with outside witnesses'),
    'key',
    "print the ledger's origin and key, for a witness's operator",
  )
    .addOption(genesisOption('fail unless the cluster has this genesis hash'))
    .action(async (flags: SignerFlags) => {
      const key = await (await skepFor(flags, signal)).proofs.logKey();
      print(flags.json, key, () =>
        table([
          ['Origin', key.origin],
          ['Verifier key', key.verifierKey],
        ]),
      );
    });
}

async function writeReceipt(
  place: Place | undefined,
  flags: ReceiptFlags,
  signal: AbortSignal,
): Promise<void> {
  const { stream: streamId, partition, position, output } = flags;
  if (!place === !streamId || !streamId !== (position === undefined))
    throw new UsageError('Give VAULT/KEY or a reference, or else --stream and --position.');
  if (typeof place === 'object') requireKey(place);
  else refuseFlags(flags, ['versionId'], 'is for an object in a vault');
  if (place && partition !== undefined) throw new UsageError('--partition is for a message. Leave it out.');
  const since = flags.since === undefined ? undefined : await readCheckpointFile(flags.since);
  const skep = await skepFor(flags, signal);
  const warnings: string[] = [];
  const onWarning = (warning: string): void => {
    warnings.push(warning);
    note(`warning: ${warning}`);
  };
  const text = await (place
    ? receiptOf(skep, place, flags, { since, onWarning })
    : skep.proofs.messageReceipt(
        { streamId: String(streamId), partition, position: Number(position), erasure: flags.erasure },
        { since, onWarning },
      ));
  if (!output || isStandardOutput(output)) return replaceFile('-', text);
  await replaceFile(output, text);
  const result = { path: output, size: Buffer.byteLength(text), genesis: await skep.genesis(), warnings };
  print(
    flags.json,
    result,
    () =>
      `Wrote a receipt of ${formatSize(result.size)}. Anyone can check it with:\n\n  skep verify ${printable(shellWord(output))} --genesis ${result.genesis}`,
    wroteFile(output),
  );
}

function receiptOf(
  { vaults, proofs }: SkepClient,
  place: Place,
  { versionId, range, erasure }: ReceiptFlags,
  options: ReceiptOptions,
): Promise<string> {
  if (typeof place === 'object')
    return vaults.receipt(place.vault, place.key, { ...options, versionId, range, erasure });
  return erasure ? proofs.erasureReceipt(place, options) : proofs.fileReceipt(place, range, options);
}

async function verify(path: string, flags: VerifyFlags): Promise<void> {
  const file = flags.content === undefined ? undefined : await openContent(flags.content);
  try {
    const groupKey =
      flags.groupKeyFile === undefined ? flags.groupKey : await readTextFile(flags.groupKeyFile, 'group key');
    const means = {
      ...(await readTrust(flags)),
      since: flags.since === undefined ? undefined : parseCheckpoint(await readCheckpointFile(flags.since)),
      hasher: await loadHasher(),
      content: file?.content,
      key: flags.reference,
      groupKey: groupKey === undefined ? undefined : parseGroupKey(groupKey),
    };
    const text = await readTextFile(path, 'receipt', RECEIPT_KIB_MAX);
    const receipt = await explainingText(text, parseReceipt, FOREIGN_TO_RECEIPTS);
    const statement = await checkReceipt(receipt, flags.genesis, means);
    print(
      flags.json,
      { ok: true, ...statement },
      () => `The receipt holds.\n\n${table(factsOf(statement))}\n\n${describeScope(statement)}`,
    );
  } catch (error) {
    const { reason, message } = asValue(error);
    note(`error: ${message}`);
    if (flags.json) print(true, { ok: false, error: { reason, message } }, String);
    throw new VerificationFailed();
  } finally {
    await file?.handle.close();
  }
}

async function openContent(path: string): Promise<{ handle: FileHandle; content: Content }> {
  const handle = await open(path).catch((cause) => Promise.reject(fileRefusal('read', path, cause)));
  const stats = await handle.stat();
  if (!stats.isFile())
    await handle.close().then(() => Promise.reject(fileRefusal('read', path, 'it is no plain file')));
  async function* read(start: number, end: number): AsyncGenerator<Buffer> {
    for (let offset = start; offset < end; offset += 2 ** 20) {
      const { buffer, bytesRead } = await handle.read(Buffer.allocUnsafe(Math.min(2 ** 20, end - offset)), {
        position: offset,
      });
      yield buffer.subarray(0, bytesRead);
    }
  }
  return { handle, content: { size: stats.size, read } };
}
