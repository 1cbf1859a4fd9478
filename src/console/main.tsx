import { render, type VNode } from 'preact';
import { useEffect, useState } from 'preact/hooks';
import { counted } from '../base/text/quantities.ts';
import { type Polled, usePolled } from './api.ts';
import { Badge, Loaded, Notice, Text, type Tone } from './elements.tsx';
import { advance, type Feed } from './feed.ts';
import { Batches } from './views/batches.tsx';
import { Events } from './views/events.tsx';
import { Overview } from './views/overview.tsx';
import { SignIn } from './views/sign-in.tsx';
import { Streams } from './views/streams.tsx';
import { Upload, useUploads } from './views/upload.tsx';
import { Verify } from './views/verify.tsx';

const VIEWS = ['Overview', 'Events', 'Batches', 'Streams', 'Upload', 'Verify'] as const;
type View = (typeof VIEWS)[number];

const linkTo = (view: View): string => `#${view.toLowerCase()}`;
const viewInUrl = (): View => VIEWS.find((view) => linkTo(view) === location.hash) ?? 'Overview';

function useView(): View {
  const [view, setView] = useState(viewInUrl);
  useEffect(() => addEventListener('hashchange', () => setView(viewInUrl())), []);
  useEffect(() => {
    document.title = `${view} · Skep`;
  }, [view]);
  return view;
}

function healthOf({ data, failure }: Polled<Feed>): [Tone, string] {
  if (failure) return failure.reason === 'unauthorized' ? ['plain', 'Signed out'] : ['bad', 'Disconnected'];
  if (!data) return ['plain', 'Connecting'];
  const { problem, members, underReplicated } = data.status;
  if (problem) return ['bad', 'No writes'];
  if (members.some(({ live }) => !live)) return ['warn', 'Degraded'];
  return underReplicated > 0 ? ['warn', 'Replicating'] : ['good', 'Healthy'];
}

function Alerts({ polled: { data, failure } }: { polled: Polled<Feed> }): VNode | null {
  if (failure) {
    const shown = data ? ' What you see is its last answer.' : '';
    return (
      <Notice tone="bad">
        <Text>{`${failure.message}${shown} The console keeps trying.`}</Text>
      </Notice>
    );
  }
  if (data?.status.problem)
    return (
      <Notice tone="bad">
        <Text>{data.status.problem}</Text>
      </Notice>
    );
  const expiring = data?.status.expiringBatches.length;
  return expiring ? (
    <Notice tone="warn">
      <a href={linkTo('Batches')}>{counted(expiring, 'batch', 'batches')}</a> will expire soon. To keep the
      files, run <code>skep batch topup</code>.
    </Notice>
  ) : null;
}

function Console(): VNode {
  const [view, uploads] = [useView(), useUploads()];
  const [signIns, setSignIns] = useState(0);
  const polled = usePolled(advance, 1000, signIns);
  const [tone, health] = healthOf(polled);
  const isSignedOut = polled.failure?.reason === 'unauthorized';
  const views = {
    Overview: (feed: Feed) => <Overview feed={feed} />,
    Events: (feed: Feed) => <Events feed={feed} />,
    Batches: (feed: Feed) => <Batches feed={feed} />,
    Streams: () => <Streams />,
    Upload: (feed: Feed) => <Upload uploads={uploads} genesis={feed.status.genesis} />,
  };

  return (
    <>
      <header class="top">
        <h1>
          <img src="console/icon.svg" alt="" /> Skep <small>{polled.data?.status.cluster}</small>
        </h1>
        <nav aria-label="Views">
          {VIEWS.map((each) => (
            <a key={each} href={linkTo(each)} aria-current={each === view ? 'page' : undefined}>
              {each}
            </a>
          ))}
        </nav>
        <span role="status" id="health">
          <Badge tone={tone}>{health}</Badge>
        </span>
      </header>
      <main class={polled.failure && view !== 'Verify' && !isSignedOut ? 'stale' : ''}>
        {view === 'Verify' ? (
          <Verify clusterGenesis={polled.data?.status.genesis ?? ''} />
        ) : isSignedOut ? (
          <SignIn onToken={() => setSignIns(signIns + 1)} />
        ) : (
          <>
            <Alerts polled={polled} />
            <Loaded from={polled}>{views[view]}</Loaded>
          </>
        )}
      </main>
    </>
  );
}

render(<Console />, document.body);
