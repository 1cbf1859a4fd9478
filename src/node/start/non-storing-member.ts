import { NEVER, type Observable } from 'rxjs';
import { setup } from 'xstate';
import { type BackgroundTask, backgroundTask } from '../../actors/background-task.ts';
import { pruneIfDue, type UpkeepDeps } from '../../actors/collector/ledger-upkeep.ts';
import { feed } from '../../actors/service.ts';
import { heartbeats, type PresenceDeps } from '../../actors/syncer/presence.ts';
import type { LedgerRunner } from '../../cluster/logs.ts';
import { NOTICES } from '../../cluster/protocol/endpoints.ts';

type NonStoringDeps = PresenceDeps & UpkeepDeps & { ledgerRunner: LedgerRunner };

const LEDGER_POLL_MS = 2000;

/** With no chunks to hand over, a member that is drained leaves at once. Only it may say so. */
async function leaveIfDraining({
  ledger,
  ledgerRunner,
  messenger: { overlay },
}: NonStoringDeps): Promise<void> {
  if (ledger.roster.find(overlay)?.status === 'draining')
    await ledgerRunner.submit(() => ({ type: 'MemberLeft', overlay }));
}

function upkeep(deps: NonStoringDeps): BackgroundTask {
  const {
    logger,
    ledgerRunner,
    messenger: { bus, roles },
  } = deps;
  return {
    name: 'Following the ledger',
    logger,
    restMs: LEDGER_POLL_MS,
    wakeOn: bus.notices(bus.subject(NOTICES.ledger)),
    async run(signal) {
      await ledgerRunner.sync();
      await leaveIfDraining(deps);
      if (!roles.includes('collector')) await pruneIfDue(deps, signal);
    },
  };
}

function presence(deps: NonStoringDeps): Observable<unknown> {
  return deps.messenger.roles.includes('syncer') ? NEVER : heartbeats(deps, () => 0);
}

/** What every member must do, in a process that lacks the actors whose job that usually is. */
export const nonStoringMember = setup({
  types: {} as { input: NonStoringDeps; context: { deps: NonStoringDeps } },
  actors: { backgroundTask, feed },
}).createMachine({
  id: 'non-storing member',
  context: ({ input }) => ({ deps: input }),
  tags: 'ready',
  invoke: [
    { src: 'backgroundTask', input: ({ context }) => upkeep(context.deps) },
    { src: 'feed', input: ({ context }) => presence(context.deps) },
  ],
});
