import { mergeMap, type Observable } from 'rxjs';
import { hex } from '../base/bytes.ts';
import { attempt, Refusal } from '../base/refusal.ts';
import type { Value } from '../codec/codec.ts';
import { decode, encode, hash32, uint } from '../codec/codec.ts';
import { extensible } from '../codec/composite.ts';
import type { Messenger } from './protocol/endpoint.ts';
import { NOTICES } from './protocol/endpoints.ts';

// Dealings with peers go to the node's own validator as notices, and it sums them into few events.

const tally = extensible({ peer: hash32, earned: uint, spent: uint, faults: uint });
export type Tally = Value<typeof tally>;

const subjectOf = ({ bus, overlay }: Messenger): string => bus.subject(NOTICES.tally, hex(overlay));

export function sendTally(messenger: Messenger, dealings: Partial<Tally> & { peer: Buffer }): void {
  messenger.bus.notify(subjectOf(messenger), encode(tally, { earned: 0, spent: 0, faults: 0, ...dealings }));
}

/** What is no tally is passed over. */
export function talliesFor(messenger: Messenger): Observable<Tally> {
  return messenger.bus.notices(subjectOf(messenger)).pipe(
    mergeMap((body) => {
      const heard = attempt(() => decode(tally, body, 'tally'));
      return heard instanceof Refusal ? [] : [heard];
    }),
  );
}
