import type { VNode } from 'preact';
import { counted, formatSize } from '../../base/text/quantities.ts';
import { ACTOR_NAMES } from '../../cluster/protocol/roles.ts';
import { PAYLOAD_BYTES_MAX } from '../../formats/swarm/chunk.ts';
import { areaContains, areaOf } from '../../formats/swarm/overlay.ts';
import type { MemberStatus, Status } from '../../node/monitoring/status.ts';
import { Chart } from '../chart.tsx';
import { Badge, Card, Facts, Hash, Table, type Tone } from '../elements.tsx';
import type { Feed } from '../feed.ts';

const CELLS = 256;
const MEMBERS_SHOWN_MAX = 64;
const count = (value: number): string => value.toLocaleString('en');
const isStoring = ({ light, status }: MemberStatus): boolean => !light && status === 'active';

function Tile({
  name,
  value,
  note,
  tone = 'plain',
}: {
  name: string;
  value: string;
  note: string;
  tone?: Tone;
}): VNode {
  return (
    <div class={`tile ${tone}`}>
      <dt>{name}</dt>
      <dd>
        <b>{value}</b> <span>{note}</span>
      </dd>
    </div>
  );
}

/** The address space from left to right, filled where the member holds a copy. */
function AddressSpace({
  member,
  status: { members, replicas },
}: {
  member: MemberStatus;
  status: Status;
}): VNode {
  const overlay = Buffer.from(member.overlay, 'hex');
  const storing = members.filter(isStoring).map((each) => Buffer.from(each.overlay, 'hex'));
  const area = isStoring(member) ? areaOf(overlay, storing, replicas) : null;
  const held = Array.from({ length: CELLS }, (_, cell) =>
    areaContains(area, Buffer.from([cell, 0, 0, 0])) ? `M${cell} 2h1v8h-1z` : '',
  );
  return (
    <div class="share">
      <svg viewBox={`0 0 ${CELLS} 12`} preserveAspectRatio="none" aria-hidden="true">
        <path class="space" d={`M0 2h${CELLS}v8H0z`} />
        <path class="held" d={held.join('')} />
        {area && <path class="self" d={`M${overlay.readUInt16BE(0) / 256} 0v12`} />}
      </svg>
      {(member.share * 100).toFixed(0)}%
    </div>
  );
}

function Members({ status }: { status: Status }): VNode {
  const inOrder = status.members.toSorted((one, other) => one.overlay.localeCompare(other.overlay));
  const rows = inOrder.slice(0, MEMBERS_SHOWN_MAX).map((member) => {
    const { overlay, live, light, roles, reserve } = member;
    const tone = !live ? 'bad' : member.status === 'active' ? 'good' : 'warn';
    return {
      key: overlay,
      cells: [
        <>
          <Hash>{overlay}</Hash> {overlay === status.overlay && <small>this node</small>}
        </>,
        <Badge key="state" tone={tone}>
          {!live ? 'silent' : member.status === 'active' ? 'live' : member.status}
        </Badge>,
        roles.length < ACTOR_NAMES.length ? roles.join(', ') : light ? 'light' : 'all',
        <AddressSpace key="share" member={member} status={status} />,
        reserve === null ? 'unknown' : formatSize(reserve * PAYLOAD_BYTES_MAX),
      ],
    };
  });
  const more = rows.length < status.members.length ? `The first ${rows.length}. ` : '';
  return (
    <Card title="Members" aside={`${more}Each chunk lies on the ${status.replicas} nearest`}>
      <Table heads={['Overlay', 'State', 'Roles', 'Address space', 'Reserve']} rows={rows} />
    </Card>
  );
}

export function Overview({ feed: { status, samples } }: { feed: Feed }): VNode {
  const { members, underReplicated, reserve, ledgerSize } = status;
  const live = members.filter((member) => member.live).length;
  return (
    <>
      <dl class="tiles">
        <Tile
          name="Members"
          value={`${live} of ${members.length}`}
          note="are live"
          tone={live < members.length ? 'warn' : 'plain'}
        />
        <Tile
          name="Replication"
          value={underReplicated === 0 ? 'Complete' : count(underReplicated)}
          note={underReplicated === 0 ? 'no copy is missing' : 'copies missing, at most'}
          tone={underReplicated === 0 ? 'good' : 'warn'}
        />
        <Tile
          name="Reserve here"
          value={formatSize(reserve * PAYLOAD_BYTES_MAX)}
          note={counted(reserve, 'paid chunk')}
        />
        <Tile name="Ledger" value={count(ledgerSize)} note={ledgerSize === 1 ? 'entry' : 'entries'} />
      </dl>
      <div class="pair">
        <Card title="Throughput" aside="Through this node">
          <Chart
            samples={samples}
            series={[
              { name: 'Uploads', field: 'uploaded' },
              { name: 'Downloads', field: 'downloaded' },
            ]}
            leastTop={2 ** 20}
            base={2}
            format={(value) => `${formatSize(value).replace('.0 ', ' ')}/s`}
          />
        </Card>
        <Card title="Chunks" aside="On this node">
          <Chart
            samples={samples}
            series={[
              { name: 'Reserve', field: 'reserve' },
              { name: 'gcSize', field: 'gcSize' },
            ]}
            leastTop={100}
            base={10}
            format={count}
          />
        </Card>
      </div>
      <Members status={status} />
      <Card title="This node" aside={`Skep ${status.version}`}>
        <Facts
          facts={[
            ['Genesis', status.genesis],
            ['State root', status.stateRoot],
            ['NATS', status.natsUrl],
            ['Hasher', status.hasher],
          ]}
        />
      </Card>
    </>
  );
}
