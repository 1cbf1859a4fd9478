import { NEVER, type Observable } from 'rxjs';
import { setup } from 'xstate';
import { type Duty, duty } from '../../actors/background-task.ts';
import { pruneIfDue, type UpkeepParts } from '../../actors/collector/ledger-upkeep.ts';
import { feed } from '../../actors/service.ts';
import { heartbeats, type PresenceParts } from '../../actors/syncer/presence.ts';
import { NOTICES } from '../../cluster/protocol/endpoints.ts';

type StandInParts = PresenceParts & UpkeepParts;

const LEDGER_POLL_MS = 2000;

/** With no chunks to hand over, a member that is drained leaves at once. Only it may say so. */
async function leaveIfDraining({
  ledger,
  ledgerRunner,
  messenger: { overlay },
}: StandInParts): Promise<void> {
  if (ledger.roster.find(overlay)?.status === 'draining')
    await ledgerRunner.submit(() => ({ type: 'MemberLeft', overlay }));
}

function upkeep(parts: StandInParts): Duty {
  const {
    logger,
    ledgerRunner,
    messenger: { bus, roles },
  } = parts;
  return {
    name: 'Following the ledger',
    logger,
    restMs: LEDGER_POLL_MS,
    wakeOn: bus.notices(bus.subject(NOTICES.ledger)),
    async run(signal) {
      await ledgerRunner.sync();
      await leaveIfDraining(parts);
      if (!roles.includes('collector')) await pruneIfDue(parts, signal);
    },
  };
}

function presence(parts: StandInParts): Observable<unknown> {
  return parts.messenger.roles.includes('syncer') ? NEVER : heartbeats(parts, () => 0);
}

/** What every member must do, in a process that lacks the actors whose job that usually is. */
export const standIn = setup({
  types: {} as { input: StandInParts; context: { parts: StandInParts } },
  actors: { duty, feed },
}).createMachine({
  id: 'stand-in',
  context: ({ input }) => ({ parts: input }),
  tags: 'ready',
  invoke: [
    { src: 'duty', input: ({ context }) => upkeep(context.parts) },
    { src: 'feed', input: ({ context }) => presence(context.parts) },
  ],
});
