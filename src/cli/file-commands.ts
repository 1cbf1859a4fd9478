import { createWriteStream } from 'node:fs';
import { open, realpath, rename, rm, stat } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { Readable, type Writable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { type Command, Option } from 'commander';
import type { ApiClient } from '../client/api-client.ts';
import { hex } from '../formats/bytes.ts';
import { parseDuration } from '../node/units.ts';
import { codeOf, isRefusal, quote, Refusal } from '../refusal.ts';
import { fileRefusal } from '../user-files.ts';
import { type ApiFlags, apiCommand, checked, clientFor, hashArgument, skepFor } from './arguments.ts';
import { formatDuration, formatSize, note, type Progress, print, withProgress } from './output.ts';

type PutFlags = ApiFlags & { batch?: Buffer; duration?: number; deferred?: boolean };

const READ_BYTES = 1024 * 1024;
const RESUMES_MAX = 3;

export function addFileCommands(program: Command, signal: AbortSignal): void {
  apiCommand(program, 'put', 'store a file and print its reference')
    .argument('<path>')
    .option(
      '--batch <id>',
      'the batch that pays (default: one that fits is found or bought)',
      hashArgument('batch id'),
    )
    .addOption(
      new Option('--duration <duration>', 'keep it at least this long')
        .argParser(checked(parseDuration))
        .conflicts('batch'),
    )
    .option('--deferred', 'answer once this node has it, before its replicas do')
    .action(async (path: string, flags: PutFlags) => put(path, flags, signal));

  apiCommand(program, 'get', 'fetch a file')
    .argument('<reference>', 'as printed by put', hashArgument('reference'))
    .requiredOption('-o, --output <path>', 'where to write it, or - for standard output')
    .action(async (reference: Buffer, flags: ApiFlags & { output: string }) => {
      const size = await get(await clientFor(flags, signal), reference, flags.output);
      const result = { reference: hex(reference), path: flags.output, size };
      if (flags.output !== '-')
        print(flags.json, result, () => `Wrote ${formatSize(size)} to ${quote(flags.output, 300)}.`);
    });
}

async function put(path: string, flags: PutFlags, signal: AbortSignal): Promise<void> {
  const unreadable = (cause: unknown): never => {
    throw isRefusal(cause) ? cause : fileRefusal('read', path, cause);
  };
  const stats = await stat(path).catch(unreadable);
  if (!stats.isFile()) {
    throw new Refusal(
      'not_built',
      `${quote(path, 300)} is not a plain file. Folders and pipes are not supported: store an archive.`,
    );
  }
  const file = await open(path).catch(unreadable);
  try {
    const {
      batches,
      session: { api: client },
    } = await skepFor(flags, signal);
    const batch = await (flags.batch
      ? batches.get(hex(flags.batch))
      : batches.fitting(stats.size, flags.duration));
    const headers = {
      'swarm-postage-batch-id': batch.batchID,
      'swarm-deferred-upload': String(Boolean(flags.deferred)),
    };
    let size = 0;
    const { reference } = await withProgress('Storing', 'bytes', (progress) => {
      // Sent without a length, so that a file which grows or shrinks meanwhile is stored as it was read.
      const pieces = counting(
        file.createReadStream({ highWaterMark: READ_BYTES, autoClose: false }),
        stats.size,
        (done, total) => {
          size = done;
          progress(done, total);
        },
      );
      return client
        .json<{ reference: string }>('POST', '/bytes', {
          headers,
          body: Readable.from(pieces, { objectMode: false }),
        })
        .catch(unreadable);
    });
    if (!flags.json) note(`Stored ${formatSize(size)}, paid for ${formatDuration(batch.batchTTL)}.`);
    print(flags.json, { reference, size, batchID: batch.batchID }, () => reference);
  } finally {
    await file.close();
  }
}

async function get(client: ApiClient, reference: Buffer, output: string): Promise<number> {
  const path = `/bytes/${hex(reference)}`;
  const response = await client.send('GET', path);
  const size = Number(response.headers['content-length']);
  const copyTo = (target: Writable): Promise<void> =>
    withProgress('Fetching', 'bytes', (progress) =>
      pipeline(counting(resuming(client, path, response), size, progress), target),
    );
  try {
    await (output === '-' ? copyTo(process.stdout) : replaceFile(output, copyTo));
  } catch (cause) {
    response.destroy();
    if (codeOf(cause) !== 'EPIPE') throw isRefusal(cause) ? cause : fileRefusal('write', output, cause);
  }
  return size;
}

/** A node that fails midway can only cut the connection. Asking for the rest brings it, or the reason. */
async function* resuming(
  client: ApiClient,
  path: string,
  first: AsyncIterable<Buffer>,
): AsyncGenerator<Buffer> {
  let offset = 0;
  for (let response = first, fruitless = 0; ; fruitless++) {
    try {
      for await (const piece of response) {
        offset += piece.length;
        fruitless = 0;
        yield piece;
      }
      return;
    } catch (cause) {
      if (fruitless >= RESUMES_MAX)
        throw new Refusal('unavailable', 'The download keeps being cut short. Try again later.', { cause });
    }
    response = await client.send('GET', path, { headers: { range: `bytes=${offset}-` } });
  }
}

/** A failed download leaves what was there. A device or pipe is written directly. */
async function replaceFile(output: string, write: (target: Writable) => Promise<void>): Promise<void> {
  const existing = await stat(output).catch(() => null);
  if (existing && !existing.isFile()) return write(createWriteStream(output));
  const path = existing ? await realpath(output) : output;
  const partial = join(dirname(path), `.skep-${process.pid}.partial`);
  try {
    await write(createWriteStream(partial, { mode: existing?.mode }));
    await rename(partial, path);
  } finally {
    await rm(partial, { force: true }).catch(() => {});
  }
}

async function* counting(
  pieces: AsyncIterable<Buffer>,
  total: number,
  progress: Progress,
): AsyncGenerator<Buffer> {
  let done = 0;
  for await (const piece of pieces) {
    done += piece.length;
    progress(done, Math.max(done, total));
    yield piece;
  }
}
