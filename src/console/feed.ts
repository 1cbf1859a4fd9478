import type { Activity, RecentEvent } from '../node/monitoring/activity.ts';
import type { Sample } from '../node/monitoring/metrics.ts';
import type { Status } from '../node/monitoring/status.ts';
import { call } from './api.ts';

/** What every view shares. Events are newest first. */
export type Feed = { status: Status; samples: Sample[]; events: RecentEvent[]; cursor: string };

const EVENTS_KEPT = 200;

export async function advance(before: Feed | null): Promise<Feed> {
  const status = await call<Status>('GET', 'skep/status');
  // Behind a load balancer another node may answer, whose cursor means other logs.
  const known = before?.status.overlay === status.overlay ? before : null;
  const path = known?.cursor ? `skep/activity?after=${known.cursor}` : 'skep/activity';
  // Without NATS there is no history, and the status says why.
  const activity = await call<Activity & { samples: Sample[] }>('GET', path).catch(() => null);
  if (!activity) return { samples: [], events: [], cursor: '', ...known, status };
  const events = [...activity.events.reverse(), ...(known?.events ?? [])].slice(0, EVENTS_KEPT);
  return { status, samples: activity.samples, events, cursor: activity.cursor };
}
