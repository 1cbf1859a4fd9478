import { manifest } from '../../audit/manifest.ts';
import { hex } from '../../base/bytes.ts';
import { asValue, Refusal } from '../../base/refusal.ts';
import { errorBodyOf } from '../../bus/service.ts';
import { OWN_VERSIONS, VERSION_SUBJECT } from '../../cluster/announcements.ts';
import { manifestOf } from '../evidence/log-access.ts';
import { type AcceptReply, CLOCK_SUBJECTS, clockReplyOf } from '../time/peer-clocks.ts';
import type { ReportingNode } from './status.ts';
import { statusOf } from './status.ts';

/** Questions about a whole node, which is no one actor's business. They are answered in JSON. */
export function serveStatusEndpoints(node: ReportingNode): void {
  const { bus, overlay } = node.services.messenger;
  const { timekeeper } = node.services;
  const answers: Record<string, (body: Buffer) => Promise<unknown>> = {
    status: () => statusOf(node),
    // An audit sends its challenge as the body.
    logs: async (body) =>
      manifest.toJson(await manifestOf(node.services, body.length === 32 ? body : undefined)),
    [VERSION_SUBJECT]: async () => OWN_VERSIONS,
    [CLOCK_SUBJECTS.time]: async () => clockReplyOf(bus, timekeeper.heldJump),
    [CLOCK_SUBJECTS.accept]: async (): Promise<AcceptReply> => ({ accepted: await timekeeper.accept() }),
  };
  for (const [name, answer] of Object.entries(answers)) {
    const reply = async (body: Buffer): Promise<Buffer> => {
      const outcome = await answer(body).catch(asValue);
      return outcome instanceof Refusal ? errorBodyOf(outcome) : Buffer.from(JSON.stringify(outcome));
    };
    bus.serve(bus.subject(name, hex(overlay)), reply);
    bus.serve(bus.subject(name, 'any'), reply, { queue: 'nodes' });
  }
}
