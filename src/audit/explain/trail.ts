import { mapKey } from '../../base/bytes.ts';
import { counted } from '../../base/text/quantities.ts';
import type { EntryHeader } from '../../log/entry.ts';
import type { SkepEvent } from '../../projections/log-kinds.ts';
import { entriesOf } from '../../projections/read-entries.ts';
import type { AuditSource, Manifest } from '../manifest.ts';
import type { ErasureStory, State, StoryLine } from './story.ts';

export const STORY_LINES_MAX = 1000;
const CHUNKS_FOLLOWED_MAX = 500_000;

/** One reason to keep the file: a version, a pin, or an upload under a batch. `since` is its last change. */
export type Keeper = { state: Exclude<State, 'lost'>; since: number };

/** A node has carried it out once it has finished `count` erasures of that log. */
export type Erasure = ErasureStory & { log: string; count: number };

/** What has been found of one file so far. The reader of each kind of log adds to it. */
export class Trail {
  readonly addresses = new Set<string>();
  readonly uploadIds = new Set<string>();
  readonly keepers: Keeper[] = [];
  readonly erasures: Erasure[] = [];
  isSampled = false;
  private readonly lines: (StoryLine & { count: number | null })[] = [];

  constructor(
    private readonly source: AuditSource,
    readonly logs: Manifest['logs'],
  ) {}

  /** Visits the events of each log whose name starts so, one log after the other. */
  async read(prefix: string, visit: (header: EntryHeader, event: SkepEvent) => void): Promise<void> {
    for (const { name, messages } of this.logs.filter((log) => log.name.startsWith(prefix))) {
      for await (const { header, events } of entriesOf(this.source.log(name), 0, messages ?? 0))
        for (const event of events) visit(header, event);
    }
  }

  /** Takes these chunks to be the file's. */
  follow(addresses: readonly Buffer[]): void {
    for (const address of addresses) {
      if (this.addresses.size < CHUNKS_FOLLOWED_MAX) this.addresses.add(mapKey(address));
      else this.isSampled = true;
    }
  }

  among(addresses: readonly Buffer[]): Buffer[] {
    return addresses.filter((address) => this.addresses.has(mapKey(address)));
  }

  addErasure({ time, log }: EntryHeader, reason: string | null, count: number): Erasure {
    const erasure = { erasedAt: new Date(time).toISOString(), reason, erasedOn: [], pending: [], log, count };
    this.erasures.push(erasure);
    return erasure;
  }

  say({ time, log, index }: EntryHeader, what: string, count: number | null = null): void {
    if (this.lines.length < STORY_LINES_MAX)
      this.lines.push({ time: new Date(time).toISOString(), log, index, what, count });
  }

  /**
   * Says it of those addresses that are the file's, with their number for `#`, and returns them. A run of the
   * same becomes one line.
   */
  sayOf(header: EntryHeader, addresses: readonly Buffer[], what: string): Buffer[] {
    const ours = this.among(addresses);
    const last = this.lines.at(-1);
    if (last?.what === what && last.log === header.log) last.count = (last.count ?? 0) + ours.length;
    else if (ours.length > 0) this.say(header, what, ours.length);
    return ours;
  }

  story(): StoryLine[] {
    return this.lines
      .sort((one, other) => one.time.localeCompare(other.time))
      .map(({ count, what, ...line }) => ({
        ...line,
        what: count === null ? what : what.replace('#', counted(count, 'chunk')),
      }));
  }
}
