import { formatDuration } from '../../base/text/quantities.ts';

/** A jump of the NATS server's clock that the ledger's time has not followed. */
export type HeldJump = {
  /** Negative for a jump back. */
  jumpMs: number;
  /** Whether it was found at the node's start, or came while the node ran. */
  since: 'start' | 'running';
  ledgerTime: string;
  serverTime: string;
};

export function lengthOf(jumpMs: number): string {
  return `${formatDuration(Math.abs(jumpMs) / 1000)} ${jumpMs > 0 ? 'forward' : 'back'}`;
}

export function describeJump({ jumpMs, since, ledgerTime, serverTime }: HeldJump): string {
  const [cause, effect] =
    since === 'start'
      ? [`which is ${lengthOf(jumpMs)} from this node's last entry of ${ledgerTime}`, 'writes are refused']
      : [`after a jump of ${lengthOf(jumpMs)}`, 'writes keep the earlier time'];
  return (
    `The NATS server's clock shows ${serverTime}, ${cause}. That jump is held back: nothing expires, ` +
    `${effect}, and reads go on. Put the clock right, or if it is right, run "skep clock accept".`
  );
}
