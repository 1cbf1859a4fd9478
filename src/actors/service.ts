import { ignoreElements, map, Observable } from 'rxjs';
import { type AnyActorRef, type EventObject, fromEventObservable } from 'xstate';
import { hex } from '../base/bytes.ts';
import { VERSION } from '../base/version.ts';
import { type RunningService, type ServiceEndpoint, startService } from '../bus/service.ts';
import type { Messenger } from '../cluster/protocol/endpoint.ts';
import type { ActorName } from '../cluster/protocol/roles.ts';
import type { Halts } from '../log/halts.ts';

export type Service = {
  messenger: Messenger;
  actor: ActorName;
  description: string;
  endpoints: ServiceEndpoint[];
};
export type Listening = { type: 'Listening' };

/** An actor's NATS service. A fault in a handler fails the actor, and with it the pending requests. */
export const service = fromEventObservable<Listening, Service>(
  ({ input: { messenger, actor, description, endpoints } }) =>
    new Observable<Listening>((observer) => {
      const { bus, overlay } = messenger;
      const onFault = (error: unknown): void => observer.error(error);
      const metadata = { cluster: bus.cluster, overlay: hex(overlay) };
      const starting = startService(bus, {
        name: `skep-${actor}`,
        version: VERSION,
        description,
        metadata,
        endpoints,
        onFault,
      });
      const listen = (running: RunningService): Promise<void> => {
        observer.add(() => running.stop());
        observer.next({ type: 'Listening' });
        return running.ended;
      };
      starting.then(listen).catch(onFault);
    }),
);

/** Runs a feed for its effects. If the feed fails, so does the actor. */
export const feed = fromEventObservable<never, Observable<unknown>>(({ input }) =>
  input.pipe(ignoreElements()),
);

/** Turns an observable's values into events of the actor that invokes it. */
export const events = fromEventObservable<EventObject, Observable<EventObject>>(({ input }) => input);

export type HaltEvent = { type: 'Halted' | 'Resumed' };

export function haltEvents({ isHalted }: Halts): Observable<HaltEvent> {
  return isHalted.pipe(map((halted) => ({ type: halted ? 'Halted' : 'Resumed' })));
}

/** Throws unless the actor is in a state that takes the request. */
export type StateCheck = () => void;

/** Refuses with the cause of the halt while the actor is in a state that is tagged `halted`. */
export function unlessHalted(actor: AnyActorRef, halts: Halts): StateCheck {
  return () => {
    const cause = actor.getSnapshot().hasTag('halted') && halts.first;
    if (cause) throw cause;
  };
}
