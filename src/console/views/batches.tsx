import type { VNode } from 'preact';
import { formatDuration, formatSize } from '../../base/text/quantities.ts';
import type { BatchReport } from '../../client/batch-choice.ts';
import { PAYLOAD_BYTES_MAX } from '../../formats/swarm/chunk.ts';
import { call, usePolled } from '../api.ts';
import { Badge, Card, Empty, Hash, Loaded, Meter, Table, Text } from '../elements.tsx';
import type { Feed } from '../feed.ts';

function cellsOf(batch: BatchReport, isExpiring: boolean): VNode[] {
  const { batchID, label, usable, usedChunks, remainingChunks, batchTTL, immutableFlag } = batch;
  const fullness = usable ? usedChunks / Math.max(1, usedChunks + remainingChunks) : 0;
  return [
    <Hash key="id">{batchID}</Hash>,
    <span key="label">
      <Text>{label || '–'}</Text> {!immutableFlag && <small>mutable</small>}
    </span>,
    <div key="fullness" class="share">
      <Meter value={fullness} label="Fullness" tone={fullness > 0.9 ? 'bad' : 'plain'} />
      {usable ? `${(fullness * 100).toFixed(0)}%` : '–'}
    </div>,
    <span key="used">{formatSize(usedChunks * PAYLOAD_BYTES_MAX)}</span>,
    <span key="left">{formatSize(remainingChunks * PAYLOAD_BYTES_MAX)}</span>,
    <Badge key="time" tone={!usable ? 'bad' : isExpiring ? 'warn' : 'good'}>
      {usable ? formatDuration(batchTTL) : 'expired'}
    </Badge>,
  ];
}

export function Batches({ feed: { status } }: { feed: Feed }): VNode {
  const polled = usePolled(() => call<{ stamps: BatchReport[] }>('GET', 'stamps'), 2000);
  return (
    <Card title="Batches" aside="Prepaid storage of the cluster's wallet">
      <Loaded from={polled}>
        {({ stamps }) =>
          stamps.length === 0 ? (
            <Empty>
              No batch yet. The first <a href="#upload">upload</a> buys one, or run{' '}
              <code>skep batch buy</code>.
            </Empty>
          ) : (
            <Table
              heads={['Batch', 'Label', 'Fullness', 'Used', 'Still fits', 'Time left']}
              rows={stamps.map((batch) => ({
                key: batch.batchID,
                cells: cellsOf(batch, status.expiringBatches.includes(batch.batchID)),
              }))}
            />
          )
        }
      </Loaded>
    </Card>
  );
}
