import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import type { RecentEvent } from '../../node/monitoring/activity.ts';
import { Card, Empty, Table, Text } from '../elements.tsx';
import type { Feed } from '../feed.ts';

const KINDS = ['ledger', 'stamps', 'messages', 'node'];

export function Events({ feed }: { feed: Feed }): VNode {
  const [kind, setKind] = useState('');
  const [paused, setPaused] = useState<RecentEvent[] | null>(null);
  const rows = (paused ?? feed.events)
    .filter(({ log }) => log.startsWith(kind))
    .map(({ log, index, time, type, count, summary }) => ({
      key: `${log} ${index} ${type}`,
      cells: [
        <time key="time" title={new Date(time).toISOString()}>
          {new Date(time).toLocaleTimeString('en-GB')}
        </time>,
        <code key="entry" title={log}>
          {log.slice(0, 11)} #{index}
        </code>,
        <span key="type" class="event">
          {type} {count > 1 && <small>×{count}</small>}
        </span>,
        <span key="summary" class="summary">
          <Text>{summary}</Text>
        </span>,
      ],
    }));
  const controls = (
    <>
      <select aria-label="Logs" value={kind} onChange={({ currentTarget }) => setKind(currentTarget.value)}>
        <option value="">All logs</option>
        {KINDS.map((each) => (
          <option key={each}>{each}</option>
        ))}
      </select>
      <button type="button" onClick={() => setPaused(paused ? null : feed.events)}>
        {paused ? 'Resume' : 'Pause'}
      </button>
    </>
  );
  return (
    <Card title="Live events" aside={controls}>
      {rows.length > 0 ? (
        <Table heads={['Time', 'Entry', 'Event', 'Details']} rows={rows} />
      ) : (
        <Empty>No such event yet. New ones appear here by themselves.</Empty>
      )}
      <p class="footnote">
        A busy log shows only its newest entries, and sync proofs are left out. <code>skep events</code> lists
        them all.
      </p>
    </Card>
  );
}
