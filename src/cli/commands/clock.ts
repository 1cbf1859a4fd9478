import type { Command } from 'commander';
import type { Acceptance } from '../../node/time/acceptance.ts';
import { lengthOf } from '../../node/time/held-jump.ts';
import { type ApiFlags, apiCommand, clientFor, VerificationFailed } from '../arguments.ts';
import { note, print } from '../terminal/output.ts';

export function addClockCommand(program: Command, signal: AbortSignal): void {
  const clock = program.command('clock').description("act on a jump of the NATS server's clock");
  apiCommand(clock, 'accept', 'take the jump that is held back; batches that it ends then expire').action(
    async (flags: ApiFlags) => {
      const result = await (await clientFor(flags, signal)).json<Acceptance>('POST', '/skep/clock/accept');
      const outcome = describe(result);
      print(flags.json, result, () => outcome, outcome);
      if (result.unconfirmed.length === 0) return;
      note(
        `error: These members did not confirm it: ${result.unconfirmed.join(', ')}. ` +
          'Once they are back, see "skep doctor" for whether they hold a jump back, and run this again.',
      );
      throw new VerificationFailed();
    },
  );
}

function describe({ accepted }: Acceptance): string {
  if (!accepted) return 'No jump was held back, so nothing has changed.';
  const { jumpMs, serverTime } = accepted;
  const standing =
    jumpMs < 0 ? " The ledger's time stands still until that clock reaches the last entry." : '';
  return `Accepted a jump of ${lengthOf(jumpMs)}, to ${serverTime}.${standing}`;
}
