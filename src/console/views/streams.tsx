import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import type { StreamReport } from '../../rules/ledger/streams/registry.ts';
import { call, usePolled } from '../api.ts';
import { Badge, Card, Empty, Hash, Loaded, Table, Text } from '../elements.tsx';

type Page = { streams: StreamReport[]; next: number | null };

function cellsOf({
  streamId,
  description,
  partitions,
  signatures,
  quantumResistant,
  encrypted,
}: StreamReport): VNode[] {
  const [owner = '', ...name] = streamId.split('/');
  return [
    <b key="name">
      <Text>{name.join('/')}</Text>
    </b>,
    <Hash key="owner">{owner}</Hash>,
    <Text key="description">{description || '–'}</Text>,
    <span key="partitions">{partitions}</span>,
    <span key="signatures">
      {signatures} {quantumResistant && <Badge tone="good">quantum-resistant</Badge>}{' '}
      {encrypted && <Badge tone="good">encrypted</Badge>}
    </span>,
  ];
}

export function Streams(): VNode {
  const [from, setFrom] = useState(0);
  const polled = usePolled(() => call<Page>('GET', `skep/streams?from=${from}`), 3000, from);
  const next = polled.data?.next ?? null;
  const paging = (
    <>
      {from > 0 && (
        <button type="button" onClick={() => setFrom(0)}>
          First page
        </button>
      )}
      {next !== null && (
        <button type="button" onClick={() => setFrom(next)}>
          Next page
        </button>
      )}
    </>
  );
  return (
    <Card title="Streams" aside={from > 0 || next !== null ? paging : 'Signed messages, in order'}>
      <Loaded from={polled}>
        {({ streams }) =>
          streams.length === 0 ? (
            <Empty>
              No stream yet. Make one with <code>skep stream create NAME</code>.
            </Empty>
          ) : (
            <Table
              heads={['Name', 'Owner', 'Description', 'Partitions', 'Signatures']}
              rows={streams.map((stream) => ({ key: stream.streamId, cells: cellsOf(stream) }))}
            />
          )
        }
      </Loaded>
    </Card>
  );
}
