import { EMPTY, hex } from '../../base/bytes.ts';
import { asValue, attempt, Refusal } from '../../base/refusal.ts';
import { parseJson } from '../../base/text/json-shape.ts';
import type { Bus } from '../../bus/bus.ts';
import { askService } from '../../bus/service.ts';
import type { HeldJump } from './held-jump.ts';

// What members ask one another about the time. A member of a version that does not answer is passed over.

/** `time` is null if the member cannot vouch for it. */
export type ClockReply = { time: number | null; heldJump: HeldJump | null };
export type AcceptReply = { accepted: HeldJump | null };

export const CLOCK_SUBJECTS = { time: 'clock', accept: 'clock-accept' };

const TIME_TIMEOUT_MS = 1000;
const ACCEPT_TIMEOUT_MS = 30_000;

export function clockReplyOf({ clock }: Bus, heldJump: HeldJump | null): ClockReply {
  return { time: clock.isSuspended || clock.isBehind ? null : clock.steady(), heldJump };
}

/** The steady time of any running member. */
export async function timeOfPeers(bus: Bus): Promise<number | null> {
  const reply = await ask<ClockReply>(bus, bus.subject(CLOCK_SUBJECTS.time, 'any'), TIME_TIMEOUT_MS);
  return Number.isSafeInteger(reply?.time) ? Number(reply?.time) : null;
}

/** Null if the member did not say that it holds back no jump any more. */
export async function acceptAtPeer(bus: Bus, overlay: Buffer): Promise<AcceptReply | null> {
  const reply = await ask<AcceptReply>(
    bus,
    bus.subject(CLOCK_SUBJECTS.accept, hex(overlay)),
    ACCEPT_TIMEOUT_MS,
  );
  return reply?.accepted === undefined ? null : { accepted: reply.accepted };
}

async function ask<Reply>(bus: Bus, subject: string, timeoutMs: number): Promise<Partial<Reply> | null> {
  const body = await askService(bus, subject, EMPTY, timeoutMs).catch(asValue);
  const reply = body instanceof Refusal ? body : attempt(() => parseJson(body, 'The reply'));
  return reply instanceof Refusal ? null : (reply as Partial<Reply> | null);
}
