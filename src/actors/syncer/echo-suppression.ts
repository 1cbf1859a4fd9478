import { at } from '../../base/collections.ts';
import type { StampedChunks } from '../../cluster/protocol/stamped-chunks.ts';
import type { Localstore } from '../../projections/localstore/localstore.ts';
import { type Interval, withInterval } from '../../rules/localstore/sync.ts';

/** Stores stamped chunks that came from a peer. */
export type Store = (stamped: StampedChunks) => Promise<void>;

type Listener = { peer: Buffer; bin: number; echoes: Interval[] };

/**
 * Which positions of the pull index a peer need not be offered, because they were pulled from it. Only
 * live subscriptions are told, and only of what was asked for after they began: by the time of a later
 * one, the peer may have handed the chunks over. Forgetting costs no more than an offer.
 */
export class EchoSuppression {
  private readonly listeners = new Set<Listener>();

  constructor(private readonly localstore: Pick<Localstore, 'changed'>) {}

  /** The result gives the first position from `from` on that is no echo. Ask it in ascending order. */
  listen(peer: Buffer, bin: number, signal: AbortSignal): (from: number) => number {
    const listener: Listener = { peer, bin, echoes: [] };
    if (!signal.aborted) this.listeners.add(listener);
    signal.addEventListener('abort', () => this.listeners.delete(listener));
    return (from) => {
      listener.echoes = listener.echoes.filter(({ to }) => to > from);
      const [next] = listener.echoes;
      return next && next.from <= from ? next.to : from;
    };
  }

  /** Call this before the peer is asked for the chunks. */
  noting(peer: Buffer, store: Store): Store {
    const listeners = [...this.listeners].filter((listener) => listener.peer.equals(peer));
    return (stamped) => {
      const watch = this.localstore.changed.subscribe(({ arrivals }) => {
        for (const { postage, before, after } of arrivals) {
          if (!postage.signature.equals(stamped.postage.signature)) continue;
          for (const listener of listeners) {
            const echo = { from: at(before, listener.bin), to: at(after, listener.bin) };
            if (echo.from < echo.to) listener.echoes = withInterval(listener.echoes, echo);
          }
        }
      });
      return store(stamped).finally(() => watch.unsubscribe());
    };
  }
}
