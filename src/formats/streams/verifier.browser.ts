import { isAuthentic, type SignedMessage } from './message.ts';

/** A bundle has no file for a worker to run, so the page's own thread verifies. */
export async function authenticAmong(
  genesis: Buffer,
  messages: SignedMessage[],
): Promise<Set<SignedMessage>> {
  return new Set(messages.filter((message) => isAuthentic(genesis, message)));
}
