import { parseHex } from '../base/bytes.ts';
import { decodeText } from '../base/text/encodings.ts';
import { wasmHasher } from '../formats/swarm/wasm-hasher.ts';
import type { Content } from '../proofs/file-range.ts';
import { checkReceipt, parseReceipt, RECEIPT_KIB_MAX, type Statement } from '../proofs/receipt.ts';

const PIECE_BYTES = 2 ** 20;

function contentOf(file: Blob): Content {
  async function* read(start: number, end: number): AsyncGenerator<Uint8Array> {
    for (let offset = start; offset < end; offset += PIECE_BYTES)
      yield new Uint8Array(await file.slice(offset, Math.min(end, offset + PIECE_BYTES)).arrayBuffer());
  }
  return { size: file.size, read };
}

/** The same code as `skep verify`. Nothing leaves the browser. */
export async function verifyHere(receipt: Blob, genesis: string, content: Blob | null): Promise<Statement> {
  // UTF-16 takes two bytes a character, and the parser refuses whatever is longer than its limit.
  const start = await receipt.slice(0, 2 * RECEIPT_KIB_MAX * 1024 + 4).arrayBuffer();
  return checkReceipt(
    parseReceipt(decodeText(new Uint8Array(start))),
    parseHex(genesis, 32, 'genesis hash'),
    {
      hasher: await wasmHasher(),
      content: content ? contentOf(content) : undefined,
    },
  );
}
