import { Refusal } from '../base/refusal.ts';
import { decodeText } from '../base/text/encodings.ts';
import type { Content } from '../proofs/file-range.ts';
import { RECEIPT_KIB_MAX } from '../proofs/receipt-format.ts';
import type { Statement } from '../proofs/statement.ts';
import { verifyReceipt } from '../proofs/verify-receipt.ts';

const PIECE_BYTES = 2 ** 20;

function contentOf(file: Blob): Content {
  async function* read(start: number, end: number): AsyncGenerator<Uint8Array> {
    for (let offset = start; offset < end; offset += PIECE_BYTES)
      yield new Uint8Array(await file.slice(offset, Math.min(end, offset + PIECE_BYTES)).arrayBuffer());
  }
  return { size: file.size, read };
}

/** What a verifier can bring besides the receipt. */
export type Brought = Partial<Record<'content' | 'policy' | 'timestampCa' | 'since', Blob | null>> & {
  reference?: string;
};

/** UTF-16 takes two bytes a character. Nothing that is asked for here is larger than a receipt. */
async function bytesIn(file: Blob, what: string): Promise<Uint8Array> {
  if (file.size > 2 * RECEIPT_KIB_MAX * 1024 + 4)
    throw new Refusal('too_large', `${what} is too large. Check that you chose the right file.`);
  return new Uint8Array(await file.arrayBuffer());
}

const textIn = async (file: Blob, what: string): Promise<string> =>
  decodeText(await bytesIn(file, what), what);

/** The same code as `skep verify`. Nothing leaves the browser. */
export async function verifyHere(
  receipt: Blob,
  genesis: string,
  { content, policy, timestampCa, since, reference }: Brought,
): Promise<Statement> {
  return verifyReceipt(await textIn(receipt, 'The receipt'), {
    genesis,
    content: content ? contentOf(content) : undefined,
    reference: reference?.trim() || undefined,
    policy: policy ? await textIn(policy, 'The policy') : undefined,
    timestampCa: timestampCa ? await bytesIn(timestampCa, 'The CA file') : undefined,
    since: since ? await textIn(since, 'The checkpoint') : undefined,
  });
}
