import { memoized } from '../../base/collections.ts';
import { BUNDLE_UPLOADS_MAX } from '../../cluster/protocol/endpoints.ts';

/** An item on its way, with the means to answer whoever waits for it. */
export type Waiting<Item, Result> = {
  item: Item;
  resolve(result: Result): void;
  reject(error: unknown): void;
};

type Lane<Item, Result> = { waiting: Waiting<Item, Result>[]; underWay: number };

const BUNDLES_UNDER_WAY = 2;

/** Gathers the items of one lane that arrive while earlier ones are on their way, and sends them together. */
export class Lanes<Item, Result> {
  private readonly lanes = new Map<string | number, Lane<Item, Result>>();

  /** `send` answers each item. If it throws, that is the answer for the rest. */
  constructor(private readonly send: (bundle: Waiting<Item, Result>[]) => Promise<void>) {}

  add(name: string | number, item: Item): Promise<Result> {
    const lane = memoized(this.lanes, name, () => ({ waiting: [], underWay: 0 }));
    return new Promise((resolve, reject) => {
      lane.waiting.push({ item, resolve, reject });
      if (lane.underWay < BUNDLES_UNDER_WAY) void this.drain(name, lane);
    });
  }

  private async drain(name: string | number, lane: Lane<Item, Result>): Promise<void> {
    lane.underWay++;
    while (lane.waiting.length > 0) {
      const bundle = lane.waiting.splice(0, BUNDLE_UPLOADS_MAX);
      await this.send(bundle).catch((error) => bundle.map(({ reject }) => reject(error)));
    }
    if (--lane.underWay === 0) this.lanes.delete(name);
  }
}
