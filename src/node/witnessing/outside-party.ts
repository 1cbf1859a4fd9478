import { request as httpRequest, type IncomingMessage } from 'node:http';
import { request as httpsRequest } from 'node:https';
import { isRefusal, messageOf, quote, Refusal } from '../../base/refusal.ts';
import type { Attestation } from '../../events/ledger.ts';
import { OUTSIDE_CLOCK_LEAD_MS_MAX } from '../../formats/transparency/cosignature.ts';
import type { Checkpoint } from '../../formats/transparency/signed-note.ts';
import { isoTime } from '../../log/entry-time.ts';

/** How long a witness or an authority may take to answer. */
export const ANSWER_WITHIN_MS = 10_000;

/** A witness or a time-stamp authority. */
export interface OutsideParty {
  /** For people. It holds no password. */
  readonly name: string;
  /** What the ledger knows it by. */
  readonly id: Buffer;
  /** What speaks against it although it answers. */
  readonly caveat?: string | null;
  /** Resolves with its word once that is checked, or throws a refusal that says what is wrong. */
  attest(checkpoint: Checkpoint, signal: AbortSignal): Promise<Attestation>;
}

/** A witness has seen a history that this ledger does not extend. */
export class Fork extends Refusal {
  constructor(problem: string) {
    const causes =
      'Either a copy of this cluster has run with the same keys, or it was restored to an earlier point.';
    super(
      'bad_proof',
      `It reports a fork: ${problem}. ${causes} See "When a witness reports a fork" in the manual.`,
    );
  }
}

export function badAnswer(problem: string): Refusal {
  return new Refusal('bad_proof', `Its answer was not recorded: ${problem}.`);
}

export function requirePlausibleTime(time: number, now: number): void {
  if (time > now + OUTSIDE_CLOCK_LEAD_MS_MAX)
    throw badAnswer(
      `it is dated ${isoTime(time)}, over five minutes ahead of the ledger's time. Check both clocks`,
    );
}

/** It follows no redirect, so that only the address that the operator named is ever called. */
export async function post(
  url: URL,
  { type, body, bytesMax }: { type: string; body: Buffer; bytesMax: number },
  signal: AbortSignal,
): Promise<{ status: number; body: Buffer }> {
  const request = (url.protocol === 'https:' ? httpsRequest : httpRequest)(url, {
    method: 'POST',
    headers: { 'content-type': type },
    signal,
    // A connection that was kept may be closed by the other side just as it is used.
    agent: false,
  });
  const silence = new Refusal('no_answer', `It gave no answer within ${ANSWER_WITHIN_MS / 1000} s.`);
  let isLate = false;
  const timer = setTimeout(() => {
    isLate = true;
    request.destroy(silence);
  }, ANSWER_WITHIN_MS);
  try {
    const response = await new Promise<IncomingMessage>((resolve, reject) =>
      request.on('response', resolve).on('error', reject).end(body),
    );
    const pieces: Buffer[] = [];
    let size = 0;
    for await (const piece of response) {
      size += piece.length;
      if (size > bytesMax) throw badAnswer(`it has more than ${bytesMax / 1024} KiB`);
      pieces.push(piece);
    }
    return { status: response.statusCode ?? 0, body: Buffer.concat(pieces) };
  } catch (cause) {
    request.destroy();
    if (isLate) throw silence;
    throw isRefusal(cause)
      ? cause
      : new Refusal('no_answer', `It cannot be reached at ${url.origin} (${messageOf(cause)}).`, { cause });
  } finally {
    clearTimeout(timer);
  }
}

export function unexpectedStatus(
  { status, body }: { status: number; body: Buffer },
  remedy: string,
): Refusal {
  return new Refusal('unavailable', `It answers ${status} ${quote(body.toString().trim())}. ${remedy}`);
}
